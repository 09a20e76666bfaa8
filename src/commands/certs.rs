//! `csdfs certs`: certificates for the nodes of a cluster, under an authority of its own.

use std::fs::{DirBuilder, File};
use std::io::Write;
use std::net::IpAddr;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use cluster::tls::{Authority, Identity, Pem, read_pem};

use crate::cli::output::{Output, printable};
use crate::host::cluster::label;

const AUTHORITY: &str = "ca";

#[derive(clap::Args)]
pub struct Args {
    /// Where the files go. The authority is made there once, as ca.crt and ca.key
    dir: PathBuf,
    /// For each, NAME.crt and NAME.key. Give etcd's as NAME=HOST,HOST with the hosts of its URLs
    #[arg(required = true, value_name = "NAME", value_parser = subject)]
    subjects: Vec<Subject>,
}

#[derive(Clone)]
struct Subject {
    name: String,
    hosts: Vec<String>,
}

fn subject(text: &str) -> Result<Subject, &'static str> {
    let (name, hosts) =
        text.split_once('=').map_or((text, None), |(name, hosts)| (name, Some(hosts)));
    let hosts: Vec<String> = hosts
        .into_iter()
        .flat_map(|hosts| hosts.split(','))
        .map(|host| host.trim().into())
        .collect();
    let is_name = |host: &str| {
        host.split('.').all(|part| {
            !part.is_empty() && part.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'-')
        })
    };
    match label(name)? {
        name if name == AUTHORITY => Err("that name is the authority's"),
        name if hosts.iter().all(|host| host.parse::<IpAddr>().is_ok() || is_name(host)) => {
            Ok(Subject { name, hosts })
        }
        _ => Err("give host names or IP addresses, without ports, like etcd=etcd1,10.0.0.5"),
    }
}

fn paths(dir: &Path, name: &str) -> [PathBuf; 2] {
    ["crt", "key"].map(|kind| dir.join(format!("{name}.{kind}")))
}

fn save([certificate, key]: &[PathBuf; 2], pem: &Pem) -> Result<()> {
    for (path, text, mode) in [(key, &pem.key, 0o600), (certificate, &pem.certificate, 0o644)] {
        let file = File::options().write(true).create_new(true).mode(mode).open(path);
        let written = file
            .and_then(|mut file| file.write_all(text.as_bytes()).and_then(|()| file.sync_all()));
        written.with_context(|| format!("cannot write {}", printable(path)))?;
    }
    Ok(())
}

pub fn run(Args { dir, subjects }: &Args, out: &mut Output) -> Result<()> {
    for (place, Subject { name, .. }) in subjects.iter().enumerate() {
        ensure!(
            subjects[..place].iter().all(|earlier| earlier.name != *name),
            "{name} is named twice"
        );
        for path in paths(dir, name) {
            ensure!(
                path.symlink_metadata().is_err(),
                "{} exists; remove it to have it made anew",
                printable(&path)
            );
        }
    }
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(dir)
        .with_context(|| format!("cannot make {}", printable(dir)))?;
    let own @ [ca, ca_key] = &paths(dir, AUTHORITY);
    if !own.iter().any(|path| path.exists()) {
        save(own, &Authority::generate()?)?;
        out.line(format!("{}: keep it secret; no node needs it", printable(ca_key)))?;
    }
    let authority = Authority::with_key(&read_pem(ca_key)?)
        .map_err(|_| anyhow!("{} is not a key that `csdfs certs` made", printable(ca_key)))?;
    for Subject { name, hosts } in subjects {
        let made @ [cert, key] = &paths(dir, name);
        save(made, &authority.issue(name, hosts)?)?;
        if let Err(error) = Identity::load([ca, cert, key], Some(name)) {
            made.iter().try_for_each(std::fs::remove_file)?;
            return Err(anyhow!(
                "the authority in {} is not one that `csdfs certs` made: {error}",
                printable(dir)
            ));
        }
        out.line(format!(
            "{name}: --tls-ca {} --tls-cert {} --tls-key {}",
            printable(ca),
            printable(cert),
            printable(key)
        ))?;
    }
    Ok(())
}
