//! Random paths, most of which lead somewhere.

use fastrand::Rng;

use crate::model::Model;
use crate::op::Text;

pub struct Paths {
    /// The directory that the paths stay in. Empty for the root, which allows `..` too.
    pub home: Text,
    /// How many names there are to choose from.
    pub names: u32,
    /// The percentage of paths with dots, spare slashes or names that are too long.
    pub odd: u8,
}

impl Paths {
    fn name(&self, rng: &mut Rng) -> Text {
        let number = rng.u32(..self.names);
        let mut name = number.to_string().into_bytes();
        match number % 8 {
            _ if number < 4 => {}
            4 => name.extend(b"\xff\n "),
            5 => name.resize(format::MAX_NAME, b'x'),
            _ => name.resize(8 + number as usize % 200, b'-'),
        }
        Text(name)
    }

    /// The path of a directory.
    fn dir(&self, rng: &mut Rng, model: &Model) -> Text {
        let mut path = self.home.clone();
        while rng.u8(..3) > 0 && path.0.len() < 1000 {
            let entries = model.list(&path);
            let dirs: Vec<_> = entries.into_iter().filter(|entry| entry.1).collect();
            let Some((name, _)) = rng.choice(dirs) else { break };
            path = path.join(name);
        }
        path
    }

    /// A path that is likely to exist, and to be a directory or not as asked.
    pub fn old(&self, rng: &mut Rng, model: &Model, want_dir: bool) -> Text {
        let dir = self.dir(rng, model);
        let mut entries = model.list(&dir);
        if rng.u8(..8) > 0 {
            entries.retain(|entry| entry.1 == want_dir);
        }
        let name = rng.choice(entries).map_or_else(|| self.name(rng), |entry| entry.0.clone());
        self.garble(rng, dir.join(&name))
    }

    /// A path in a directory that exists.
    pub fn any(&self, rng: &mut Rng, model: &Model) -> Text {
        let path = self.dir(rng, model).join(&self.name(rng));
        self.garble(rng, path)
    }

    /// What a symbolic link may say.
    pub fn target(&self, rng: &mut Rng, model: &Model) -> Text {
        match rng.u8(..10) {
            0..4 => self.name(rng),
            4 if self.home.0.is_empty() => Text::from("..").join(&self.name(rng)),
            5 => Text(vec![b'y'; [0, 1000, 4095, 4096][rng.usize(..4)]]),
            choice => self.old(rng, model, choice > 7),
        }
    }

    fn garble(&self, rng: &mut Rng, mut path: Text) -> Text {
        while rng.u8(..100) < self.odd {
            path = match rng.u8(..12) {
                0 | 1 => path.join(&"".into()),
                2 => path.join(&".".into()),
                3 | 4 if self.home.0.is_empty() => path.join(&"..".into()),
                5 if self.home.0.is_empty() => ["", "/"][rng.usize(..2)].into(),
                6 => path.join(&Text(vec![b'z'; [256, 4096][rng.usize(..2)]])),
                _ => path.join(&self.name(rng)),
            };
        }
        path
    }
}
