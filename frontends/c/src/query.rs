//! Queries, which run in the drive.

use std::ffi::{CString, c_char, c_int, c_void};
use std::io;
use std::os::unix::ffi::OsStrExt;

use libfs::{Finding as Found, Grep, ProblemKind, Report, Search};

use crate::arguments::{Bytes, ClientPtr, Floats, Text, needed};
use crate::outcome::{errno, status};

/// A matching line: `path`, `number` (from 1) and `text` (without its newline).
pub const CSDFS_LINE: u32 = 1;

/// A file that matches: `path`, and its matching lines in `number`.
pub const CSDFS_COUNT: u32 = 2;

/// The result of csdfs_sum: `totals`.
pub const CSDFS_SUM: u32 = 3;

/// One of the nearest vectors, nearest first: `path`, `number` (its index there) and `distance`.
pub const CSDFS_NEIGHBOR: u32 = 4;

/// Something was left out, and the query goes on: `path`, the reason in `text`, and an errno in
/// `number`: EACCES, EBUSY (try again), EIO, EOVERFLOW (past a limit) or EBADMSG (not such data).
pub const CSDFS_PROBLEM: u32 = 5;

/// Exact totals. Each of the first two is high * 2^64 + low. Without integers all are 0.
#[repr(C)]
struct Totals {
    count_low: u64,
    count_high: u64,
    sum_low: u64,
    sum_high: u64,
    min: u64,
    max: u64,
}

/// A result of a query. Its kind says which fields have a meaning. A later release may add kinds,
/// which are to be ignored, and fields at the end.
#[repr(C)]
struct Finding {
    kind: u32,
    path: *const c_char,
    number: u64,
    /// Terminated, though a line can hold NULs of its own.
    text: *const c_char,
    text_len: usize,
    distance: f64,
    totals: Totals,
}

/// Takes a finding, which lasts until it returns. Anything but 0 ends the query.
type OnFinding = Option<extern "C" fn(context: *mut c_void, finding: &Finding) -> c_int>;

/// A flag of csdfs_grep: the pattern is plain bytes, and not a regular expression.
pub const CSDFS_GREP_LITERAL: u32 = 1;

/// A flag of csdfs_grep: upper and lower case are the same.
pub const CSDFS_GREP_IGNORE_CASE: u32 = 2;

/// A flag of csdfs_grep: gives a count for each file instead of its lines.
pub const CSDFS_GREP_COUNTS: u32 = 4;

/// A flag of csdfs_grep: gives a count of 1 for each file, and stops at its first match.
pub const CSDFS_GREP_FILES: u32 = 8;

impl Totals {
    fn new(count: u128, sum: u128, (min, max): (u64, u64)) -> Totals {
        let [count_high, sum_high] = [count, sum].map(|wide| (wide >> 64) as u64);
        Totals { count_low: count as u64, count_high, sum_low: sum as u64, sum_high, min, max }
    }
}

/// Gives whether the query is to go on.
fn report(found: Found, each: impl FnOnce(&Finding) -> c_int) -> io::Result<bool> {
    let (mut distance, mut totals) = (0.0, Totals::new(0, 0, (0, 0)));
    let (kind, path, number, mut text) = match found {
        Found::Line { path, number, text, .. } => (CSDFS_LINE, Some(path), number, text),
        Found::Count { path, lines, .. } => (CSDFS_COUNT, Some(path), lines, Vec::new()),
        Found::Sum { count, sum, range, .. } => {
            totals = Totals::new(count, sum, range.unwrap_or_default());
            (CSDFS_SUM, None, 0, Vec::new())
        }
        Found::Neighbor { path, index, distance: found, .. } => {
            distance = found;
            (CSDFS_NEIGHBOR, Some(path), index, Vec::new())
        }
        Found::Problem { path, problem, .. } => {
            let errno = match problem.kind() {
                ProblemKind::Denied => libc::EACCES,
                ProblemKind::Busy => libc::EBUSY,
                ProblemKind::Damaged => libc::EIO,
                ProblemKind::PartialRecord | ProblemKind::NotANumber => libc::EBADMSG,
                _ => libc::EOVERFLOW,
            };
            (CSDFS_PROBLEM, Some(path), errno as u64, problem.to_string().into())
        }
        _ => return Ok(true),
    };
    let path = CString::new(path.as_ref().map_or(&[][..], |path| path.as_os_str().as_bytes()))?;
    let text_len = text.len();
    text.push(0);
    let (path, text) = (path.as_ptr(), text.as_ptr().cast());
    Ok(each(&Finding { kind, path, number, text, text_len, distance, totals }) == 0)
}

fn run(
    client: ClientPtr,
    path: &Text,
    search: Search<'_>,
    each: OnFinding,
    context: *mut c_void,
) -> io::Result<()> {
    let each = needed(each)?;
    for found in needed(client)?.query(path.get()?, search)? {
        if !report(found?, |finding| each(context, finding))? {
            break;
        }
    }
    Ok(())
}

/// Finds lines in a file, or in all the regular files below a directory, as `csdfs grep` does.
#[unsafe(no_mangle)]
extern "C" fn csdfs_grep(
    client: ClientPtr,
    path: Text,
    pattern: Bytes,
    pattern_len: usize,
    flags: u32,
    each: OnFinding,
    context: *mut c_void,
) -> c_int {
    status(|| {
        let report = match flags & !(CSDFS_GREP_LITERAL | CSDFS_GREP_IGNORE_CASE) {
            0 => Report::Lines,
            CSDFS_GREP_COUNTS => Report::Counts,
            CSDFS_GREP_FILES => Report::Files,
            _ => return Err(errno(libc::EINVAL)),
        };
        let [literal, ignore_case] =
            [CSDFS_GREP_LITERAL, CSDFS_GREP_IGNORE_CASE].map(|flag| flags & flag != 0);
        let grep = Grep::new(pattern.get(pattern_len)?).literal(literal).ignore_case(ignore_case);
        run(client, &path, grep.report(report).into(), each, context)
    })
}

/// Adds up little-endian unsigned integers of 32 or 64 bits, as `csdfs sum` does.
#[unsafe(no_mangle)]
extern "C" fn csdfs_sum(
    client: ClientPtr,
    path: Text,
    bits: u32,
    each: OnFinding,
    context: *mut c_void,
) -> c_int {
    status(|| run(client, &path, Search::sum(bits), each, context))
}

/// Finds the `k` vectors nearest to `vector` by L2 distance, as `csdfs knn` does.
#[unsafe(no_mangle)]
extern "C" fn csdfs_knn(
    client: ClientPtr,
    path: Text,
    vector: Floats,
    dimension: usize,
    k: usize,
    each: OnFinding,
    context: *mut c_void,
) -> c_int {
    status(|| run(client, &path, Search::knn(vector.get(dimension)?, k), each, context))
}
