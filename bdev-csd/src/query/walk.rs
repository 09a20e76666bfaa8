//! The task dispatcher: it goes through a tree of directories, and picks the files to read next.

use std::rc::Rc;

use format::query::{Access, Names, Problem};
use format::{Ino, MAX_PATH};
use rustc_hash::FxHashMap;

use super::findings::{Findings, Path};
use super::index::{Listing, Span};
use super::layouts::{File, Layouts, Role};
use super::plan::Plan;
use super::watch::Watch;
use crate::error::{Error, Result};
use crate::volume::Volume;

/// The memory that the directories on the way down may hold.
const MOST_HELD: usize = 64 << 20;
/// The verdicts that are kept, beside those on one listing.
const MOST_VERDICTS: usize = 4096;

#[derive(Default)]
pub struct Walk {
    frames: Vec<Frame>,
    verdicts: FxHashMap<Access, bool>,
}

/// A directory on the way down.
struct Frame {
    prefix: Rc<[u8]>,
    except: Vec<Vec<u8>>,
    /// The names that are still to be listed.
    rest: Option<Span>,
    listing: Option<Rc<Listing>>,
    /// The verdict on each of the listing's permissions, once all are known.
    allowed: Option<Vec<bool>>,
    all_allowed: bool,
    /// The next of its files.
    next: usize,
    /// The runtime asked for this directory, and its end is that of a walk.
    asked: bool,
    /// The memory of the frames below, and of this one without its listing.
    held: usize,
}

/// Files to read.
pub struct Pick {
    pub layouts: Rc<Layouts>,
    pub prefix: Rc<[u8]>,
    pub plan: Plan,
}

pub enum Move {
    Read(Pick),
    /// It has got further, with nothing to read.
    Passed,
    /// It needs verdicts.
    Asked,
    Ended,
}

impl Walk {
    pub fn learn(&mut self, verdicts: Vec<(Access, bool)>) {
        if !verdicts.is_empty() && self.verdicts.len() > MOST_VERDICTS {
            self.verdicts.clear();
        }
        self.verdicts.extend(verdicts);
    }

    /// Starts a walk on top of those under way. It may end at once.
    pub fn begin(&mut self, names: Names, findings: &mut Findings) -> Result<bool> {
        let Names { dir, prefix, after, until, except } = names;
        if dir >= Ino::END || !except.is_sorted() {
            return Err(Error::Request("a walk is out of bounds"));
        }
        Ok(self.descend(prefix, Span { dir, after, until }, Some(except), findings))
    }

    fn descend(
        &mut self,
        prefix: Vec<u8>,
        span: Span,
        except: Option<Vec<Vec<u8>>>,
        findings: &mut Findings,
    ) -> bool {
        let (asked, except) = (except.is_some(), except.unwrap_or_default());
        let below = self.frames.last();
        let held = below.map_or(0, |it| it.held + it.listing.as_deref().map_or(0, Listing::weight))
            + except
                .iter()
                .chain([&prefix, &span.after])
                .chain(&span.until)
                .map(weigh)
                .sum::<usize>()
            + size_of::<Frame>();
        if prefix.len() > MAX_PATH || held > MOST_HELD {
            findings.leave_out(directory(&prefix), Problem::TooDeep);
            return false;
        }
        let (prefix, rest) = (prefix.into(), Some(span));
        let (listing, allowed, all_allowed, next) = Default::default();
        self.frames.push(Frame {
            prefix,
            except,
            rest,
            listing,
            allowed,
            all_allowed,
            next,
            asked,
            held,
        });
        true
    }

    /// Does a little of the latest walk.
    pub async fn advance(
        &mut self,
        volume: &Volume,
        watch: &Watch,
        findings: &mut Findings,
    ) -> Move {
        let Some(frame) = self.frames.last_mut() else { return Move::Ended };
        let Some(listing) = frame.listing.clone().filter(|it| frame.next < it.layouts.files.len())
        else {
            if frame.list(volume, findings).await {
                return Move::Passed;
            }
            let asked = self.frames.pop().is_some_and(|frame| frame.asked);
            return if asked { Move::Ended } else { Move::Passed };
        };
        if frame.allowed.is_none() {
            let verdict = |access| self.verdicts.get(access).copied();
            frame.allowed = listing.accesses.iter().map(verdict).collect();
            frame.all_allowed = frame.allowed.iter().flatten().all(|&allowed| allowed);
        }
        let Some(allowed) = &frame.allowed else {
            findings.reply.questions = listing.accesses.clone();
            return Move::Asked;
        };

        let (layouts, first) = (&listing.layouts, frame.next);
        let watched = watch.has_any(&layouts.inodes);
        let plain = !watched && frame.except.is_empty();
        let is_excepted = |file: &File| {
            frame.except.binary_search_by(|name| name[..].cmp(layouts.name(file))).is_ok()
        };
        let is_changed = |file: &File| watched && watch.has(file.ino);
        let ready = listing.plan_at(first).filter(|_| plain && frame.all_allowed).cloned();
        let wanted =
            |file: &File| allowed[file.access as usize] && !is_excepted(file) && !is_changed(file);
        if let Some(plan) = ready.or_else(|| Plan::gather(layouts, first, wanted)) {
            frame.next = plan.files.end;
            return Move::Read(Pick {
                layouts: layouts.clone(),
                prefix: frame.prefix.clone(),
                plan,
            });
        }

        frame.next += 1;
        let file = &layouts.files[first];
        let path = Path { prefix: &frame.prefix, name: layouts.name(file) };
        if is_excepted(file) {
        } else if file.role == Role::Refer || is_changed(file) {
            findings.refer(path);
        } else if !allowed[file.access as usize] {
            findings.leave_out(path, Problem::Denied);
        } else {
            let span = Span { dir: file.ino, after: Vec::new(), until: None };
            let prefix = [path.prefix, path.name, b"/"].concat();
            self.descend(prefix, span, None, findings);
        }
        Move::Passed
    }
}

impl Frame {
    /// Moves on to the next listing, and says whether there is one.
    async fn list(&mut self, volume: &Volume, findings: &mut Findings) -> bool {
        let Some(span) = self.rest.take() else { return false };
        let Ok(listing) = volume.queries.index.listing(volume, &span).await else {
            findings.leave_out(directory(&self.prefix), Problem::Damaged);
            return false;
        };
        self.rest = listing.more_after.clone().map(|after| Span { after, ..span });
        (self.listing, self.allowed, self.next) = (Some(listing), None, 0);
        true
    }
}

fn directory(prefix: &[u8]) -> Path<'_> {
    Path { prefix: b"", name: prefix.strip_suffix(b"/").unwrap_or(prefix) }
}

fn weigh(name: &Vec<u8>) -> usize {
    name.capacity() + size_of::<Vec<u8>>()
}
