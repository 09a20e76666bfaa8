//! `csdfs grep`, `csdfs sum` and `csdfs knn`: queries that the drive runs.
//!
//! Each command sends one query for each path, and takes the findings as they arrive. A file that
//! could not be searched is reported on standard error and does not end the query, but the command
//! then fails, so that a partial answer never passes for a whole one.

mod vector;

use std::ffi::OsString;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::ArgAction;
use libfs::{Client, Finding, Report, Search};
use serde::Serialize;

use crate::cli::failure::{self, Exit};
use crate::cli::output::{self, ClosedPipe, Output, printable};

/// Far more than the longest vector takes as text.
const VECTOR_FILE_BYTES: u64 = 16 << 20;

#[derive(clap::Args)]
#[command(disable_help_flag = true)]
pub struct Grep {
    /// Take PATTERN for plain text
    #[arg(short = 'F', long)]
    fixed_strings: bool,
    /// Take upper and lower case for the same
    #[arg(short, long)]
    ignore_case: bool,
    /// Print how many lines match, for each file that has any
    #[arg(short, long)]
    count: bool,
    /// Print only the names of the files that match
    #[arg(short = 'l', long)]
    files_with_matches: bool,
    /// Print each line's number
    #[arg(short = 'n', long)]
    line_number: bool,
    /// Print the file's name even if only one file is searched
    #[arg(short = 'H', long)]
    with_filename: bool,
    /// Print no file names
    #[arg(short = 'h', long, overrides_with = "with_filename")]
    no_filename: bool,
    /// What grep needs -r, -a and -E for is always so
    #[arg(short = 'r', short_aliases = ['a', 'E'], action = ArgAction::Count, hide = true)]
    implied: u8,
    /// Print help
    #[arg(long, action = ArgAction::Help)]
    help: Option<bool>,
    /// A regular expression as for ripgrep; put -- before one that starts with a dash
    pattern: OsString,
    /// Files or directories in csdfs
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
}

#[derive(clap::Args)]
pub struct Sum {
    /// The bits in each integer: 32 or 64
    #[arg(long, value_name = "BITS")]
    width: u32,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// A file or a directory in csdfs
    path: PathBuf,
}

#[derive(clap::Args)]
pub struct Knn {
    /// A local file with the vector, as text or as raw f32; - is standard input
    #[arg(long, value_name = "FILE")]
    query: PathBuf,
    /// How many vectors to find
    #[arg(short, value_name = "N")]
    k: usize,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// A file or a directory in csdfs
    path: PathBuf,
}

const NO_MATCH: Exit = Exit(1);
const TROUBLE: Exit = Exit(2);

/// Gives `take` each result, and tells of each thing that is left out. Says how many those were.
fn run(
    client: &Client,
    path: &Path,
    search: Search<'_>,
    mut take: impl FnMut(Finding) -> Result<()>,
) -> Result<u64> {
    let (context, mut left_out) = (|| format!("cannot query {}", printable(path)), 0);
    for finding in client.query(path, search).with_context(context)? {
        match finding.with_context(context)? {
            Finding::Problem { path, problem, .. } => {
                output::tell(format_args!("{}: {problem}", printable(&path)));
                left_out += 1;
            }
            finding => take(finding)?,
        }
    }
    Ok(left_out)
}

/// The status is grep's: 1 if nothing matches, and 2 after any trouble.
pub fn grep(client: std::io::Result<Client>, args: &Grep, out: &mut Output) -> Result<()> {
    let complain = |error: anyhow::Error| {
        if error.is::<ClosedPipe>() {
            return Err(error);
        }
        output::tell(failure::describe(&error));
        Ok(())
    };
    let client = match client {
        Ok(client) => client,
        Err(error) => return complain(error.into()).and(Err(TROUBLE.into())),
    };
    let report = match args {
        Grep { files_with_matches: true, .. } => Report::Files,
        Grep { count: true, .. } => Report::Counts,
        _ => Report::Lines,
    };
    let search = libfs::Grep::new(args.pattern.as_bytes()).report(report);
    let search = search.literal(args.fixed_strings).ignore_case(args.ignore_case).into();
    let (mut matched, mut trouble) = (false, false);
    for top in &args.paths {
        let outcome = run(&client, top, search, |finding| {
            matched = true;
            args.print(top, report, &finding, out)
        });
        trouble |= !matches!(outcome, Ok(0));
        match outcome {
            Err(error) if out.has_failed() => return complain(error).and(Err(TROUBLE.into())),
            outcome => outcome.map(drop).or_else(complain)?,
        }
    }
    match out.flush() {
        Err(error) => complain(error).and(Err(TROUBLE.into())),
        Ok(()) if trouble => Err(TROUBLE.into()),
        Ok(()) if !matched => Err(NO_MATCH.into()),
        Ok(()) => Ok(()),
    }
}

impl Grep {
    fn print(&self, top: &Path, report: Report, finding: &Finding, out: &mut Output) -> Result<()> {
        let (Finding::Line { path, .. } | Finding::Count { path, .. }) = finding else {
            return Ok(());
        };
        if report == Report::Files {
            return out.name(path).and_then(|()| out.bytes(b"\n"));
        }
        let is_alone = self.paths.len() == 1 && path.as_os_str() == top.as_os_str();
        if !self.no_filename && (self.with_filename || !is_alone) {
            out.name(path)?;
            out.bytes(b":")?;
        }
        match finding {
            Finding::Line { number, text, .. } => {
                if self.line_number {
                    out.text(format_args!("{number}:"))?;
                }
                out.bytes(text).and_then(|()| out.bytes(b"\n"))
            }
            Finding::Count { lines, .. } => out.line(lines),
            _ => Ok(()),
        }
    }
}

/// Fails, after the results have been printed, if they lack anything.
fn conclude(left_out: u64, out: &mut Output) -> Result<()> {
    out.flush()?;
    if left_out == 0 { Ok(()) } else { Err(Exit(1).into()) }
}

pub fn sum(client: &Client, args: &Sum, out: &mut Output) -> Result<()> {
    #[derive(Default, Serialize)]
    struct Totals {
        count: u128,
        sum: u128,
        min: Option<u64>,
        max: Option<u64>,
        left_out: u64,
    }
    let mut totals = Totals::default();
    totals.left_out = run(client, &args.path, Search::sum(args.width), |finding| {
        if let Finding::Sum { count, sum, range, .. } = finding {
            (totals.count, totals.sum, (totals.min, totals.max)) = (count, sum, range.unzip());
        }
        Ok(())
    })?;
    if args.json {
        out.line(serde_json::to_string(&totals)?)?;
    } else {
        let [min, max] =
            [totals.min, totals.max].map(|it| it.map_or("-".into(), |it| it.to_string()));
        out.line(format_args!(
            "count {}\nsum   {}\nmin   {min}\nmax   {max}",
            totals.count, totals.sum
        ))?;
    }
    conclude(totals.left_out, out)
}

pub fn knn(client: &Client, args: &Knn, out: &mut Output) -> Result<()> {
    let vector = read_vector(&args.query)
        .with_context(|| format!("cannot read the query vector in {}", printable(&args.query)))?;
    let mut nearest = Vec::new();
    let left_out = run(client, &args.path, Search::knn(&vector, args.k), |finding| {
        let Finding::Neighbor { path, index, distance, .. } = finding else { return Ok(()) };
        if args.json {
            let path = path.to_str().map_or_else(|| printable(&path), String::from);
            nearest.push(serde_json::json!({"path": path, "index": index, "distance": distance}));
            return Ok(());
        }
        out.name(&path)?;
        out.line(format_args!("\t{index}\t{distance}"))
    })?;
    if args.json {
        let dimension = vector.len();
        out.line(
            serde_json::json!({"dimension": dimension, "neighbors": nearest, "left_out": left_out}),
        )?;
    }
    conclude(left_out, out)
}

fn read_vector(file: &Path) -> Result<Vec<f32>> {
    let source: Box<dyn Read> = match std::fs::File::open(file) {
        _ if file == Path::new("-") => Box::new(std::io::stdin()),
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => {
            bail!("there is no such local file; --query takes one from outside csdfs")
        }
        opened => Box::new(opened?),
    };
    let mut contents = Vec::new();
    let len = source.take(VECTOR_FILE_BYTES + 1).read_to_end(&mut contents)?;
    ensure!(len as u64 <= VECTOR_FILE_BYTES, "it is too long for one vector; give a file with one");
    Ok(vector::parse_vector(&contents)?)
}
