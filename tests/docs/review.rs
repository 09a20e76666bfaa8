//! What can be told about a page without running it.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use testkit::Sandbox;

use crate::page::{Block, Page};

const DATA: [&str; 4] = ["text", "json", "toml", "c"];

pub struct Reviewer {
    root: PathBuf,
    /// The `--help` of each command.
    helps: BTreeMap<String, String>,
    /// The examples that `cargo test --doc` compiles, without white space.
    examples: String,
}

fn squeezed(code: &str) -> String {
    let lines = code.lines().map(|line| line.trim().trim_start_matches(['/', '!']));
    lines.flat_map(str::split_whitespace).collect()
}

impl Reviewer {
    pub fn new(root: &Path) -> Reviewer {
        let sandbox = Sandbox::new();
        let help = sandbox.ok("--help");
        let commands = help.lines().skip_while(|line| *line != "Commands:").skip(1);
        let commands = commands.map_while(|line| line.split_whitespace().next());
        let helps = commands.map(|name| (name.into(), sandbox.ok(&format!("help {name}"))));
        let examples = squeezed(&text_below(&root.join("libfs/src")));
        Reviewer { root: root.into(), helps: helps.collect(), examples }
    }

    /// The faults of `page`, which lies in `dir`.
    pub fn faults(&self, page: &Page, dir: &Path) -> Vec<String> {
        let blocks = page
            .blocks
            .iter()
            .filter_map(|block| Some(format!("line {}: {}", block.line, self.block_fault(block)?)));
        let spans =
            page.spans().filter_map(|span| self.usage_fault(span).or(self.path_fault(span)));
        let links = page.links().filter(|link| !leads_somewhere(link, page, dir));
        blocks.chain(spans).chain(links.map(|link| format!("{link} leads nowhere"))).collect()
    }

    fn block_fault(&self, Block { language, code, .. }: &Block) -> Option<String> {
        match &**language {
            "sh" => code.replace("\\\n", " ").lines().find_map(|line| {
                let line = line.split(" #").next()?;
                line.split(['|', '&', ';']).find_map(|command| self.usage_fault(command))
            }),
            "rust" => (!self.examples.contains(&squeezed(code)))
                .then(|| "Rust must be an excerpt of an example in libfs/src".into()),
            _ if !DATA.contains(&&**language) => Some(format!("name sh, rust or one of {DATA:?}")),
            _ => {
                let is_command = |line: &&str| match line.split(' ').collect::<Vec<_>>()[..] {
                    ["csdfs", name, ..] => self.helps.contains_key(name),
                    [first, ..] => ["$", "cargo", "sudo"].contains(&first),
                    [] => false,
                };
                code.lines().find(is_command).map(|line| format!("`{line}` belongs in an sh block"))
            }
        }
    }

    /// Checks the name and the long flags of a csdfs command.
    fn usage_fault(&self, command: &str) -> Option<String> {
        let mut words = command.split_whitespace().skip_while(|it| ["sudo", "until"].contains(it));
        let name = words.next().filter(|word| *word == "csdfs").and(words.next())?;
        if !name.starts_with(|letter: char| letter.is_lowercase()) {
            return None;
        }
        let Some(help) = self.helps.get(name) else {
            return Some(format!("`{command}`: there is no such command"));
        };
        let in_flag = |letter: char| letter.is_alphanumeric() || letter == '-';
        let flags = words.take_while(|word| *word != "--").filter(|word| word.starts_with("--"));
        let mut flags = flags.filter_map(|word| word.split(|letter| !in_flag(letter)).next());
        let unknown =
            flags.find(|flag| !help.split(|letter| !in_flag(letter)).any(|it| it == *flag));
        unknown.map(|flag| format!("`{command}`: there is no {flag}"))
    }

    /// Checks the path of a script, a Rust file or a folder, from the root or from `tests/`.
    fn path_fault(&self, span: &str) -> Option<String> {
        let path = span.split_whitespace().next().filter(|path| !path.contains(['*', '{']))?;
        let (top, _) =
            path.split_once('/').filter(|(top, _)| !["", ".", "target"].contains(top))?;
        let is_source = top == "scripts" || path.ends_with(".rs") || path.ends_with('/');
        let exists = ["", "tests"].iter().any(|base| self.root.join(base).join(path).exists());
        (is_source && self.root.join(top).is_dir() && !exists)
            .then(|| format!("`{path}` does not exist"))
    }
}

fn leads_somewhere(link: &str, page: &Page, dir: &Path) -> bool {
    match link.split_once('#') {
        _ if link.contains("://") => true,
        None => dir.join(link).exists(),
        Some(("", anchor)) => page.has_anchor(anchor),
        Some((file, anchor)) => fs::read_to_string(dir.join(file))
            .is_ok_and(|text| Page::parse(&text).has_anchor(anchor)),
    }
}

/// All that the files below `path` hold.
fn text_below(path: &Path) -> String {
    match fs::read_dir(path) {
        Ok(entries) => entries.map(|entry| text_below(&entry.unwrap().path())).collect(),
        Err(_) => fs::read_to_string(path).unwrap(),
    }
}
