//! Gathering the reply to one step.

use protocol::query::{Finding, Problem, Progress};

/// A step ends once it has this much to tell.
const FULL: usize = 64 << 10;

#[derive(Default)]
pub struct Findings {
    pub reply: Progress,
    referred_bytes: usize,
    /// The findings so far end with some about the file that is being scanned.
    named: bool,
}

/// The path of a file, in two parts.
#[derive(Clone, Copy)]
pub struct Path<'a> {
    pub prefix: &'a [u8],
    pub name: &'a [u8],
}

/// Takes the findings about the file that is being scanned.
pub struct Sink<'a> {
    pub findings: &'a mut Findings,
    pub path: Path<'a>,
}

impl Path<'_> {
    pub fn joined(self) -> Vec<u8> {
        [self.prefix, self.name].concat()
    }
}

impl Findings {
    pub fn is_full(&self) -> bool {
        self.reply.findings.len() + self.referred_bytes >= FULL
    }

    /// Adds a finding that is about no file.
    pub fn push(&mut self, finding: Finding<'_>) {
        finding.encode(&mut self.reply.findings);
    }

    /// Adds a finding about any file.
    pub fn about(&mut self, path: &[u8], finding: Finding<'_>) {
        self.push(Finding::File(path));
        self.push(finding);
        self.named = false;
    }

    pub fn leave_out(&mut self, path: Path<'_>, problem: Problem) {
        self.about(&path.joined(), Finding::Problem(problem));
    }

    pub fn refer(&mut self, path: Path<'_>) {
        self.referred_bytes += path.prefix.len() + path.name.len() + size_of::<Vec<u8>>();
        self.reply.referred.push(path.joined());
    }

    /// Whether the last findings are about the file that is being scanned.
    pub fn has_named_file(&self) -> bool {
        self.named
    }

    pub fn next_file(&mut self) {
        self.named = false;
    }
}

impl Sink<'_> {
    pub fn push(&mut self, finding: Finding<'_>) {
        if !std::mem::replace(&mut self.findings.named, true) {
            self.findings.push(Finding::File(&self.path.joined()));
        }
        self.findings.push(finding);
    }
}
