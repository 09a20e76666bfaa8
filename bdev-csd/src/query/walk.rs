//! The task dispatcher: it goes through a tree of directories, and picks the files to read next.

use std::rc::Rc;

use format::{Ino, MAX_PATH};
use protocol::query::{Access, Names, Problem};
use rustc_hash::FxHashMap;

use super::Context;
use super::findings::{Findings, Path};
use super::index::{InUse, Span, Unlisted};
use super::layouts::{File, Layouts, Role};
use super::memory::Lack;
use super::plan::Plan;
use super::watch::Watch;
use crate::error::{Error, Result};

/// The verdicts that are kept, beside those that came last.
const MOST_VERDICTS: usize = 1024;
/// The verdicts that one step asks for.
const MOST_QUESTIONS: usize = 512;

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
    listing: Option<Rc<InUse>>,
    /// The verdicts on the listing's permissions, as far as they are known.
    allowed: Vec<bool>,
    all_allowed: bool,
    /// The next of its files.
    next: usize,
    /// The runtime asked for this directory, and its end is that of a walk.
    asked: bool,
    /// The memory of this frame and those below, without their listings.
    weight: usize,
    /// The memory of the listings of the frames below.
    listed_below: usize,
}

/// Files to read.
pub struct Pick {
    pub layouts: Rc<Layouts>,
    pub prefix: Rc<[u8]>,
    pub plan: Plan,
    /// Keeps the memory of `layouts` claimed, if they are a listing's.
    pub _listing: Option<Rc<InUse>>,
}

pub enum Move {
    Read(Pick),
    /// It has got further, with nothing to read.
    Passed,
    /// It needs verdicts.
    Asked,
    /// It needs memory for a listing.
    Lacks(Lack),
    Ended,
}

impl Walk {
    /// Its memory, apart from listings, which have claims of their own.
    pub fn weight(&self) -> usize {
        let verdicts = self.verdicts.capacity() * size_of::<(Access, u64)>();
        verdicts + self.frames.last().map_or(0, |frame| frame.weight)
    }

    /// The memory of the listings on the way down.
    pub fn listed_bytes(&self) -> usize {
        self.frames.last().map_or(0, |frame| {
            frame.listed_below + frame.listing.as_ref().map_or(0, |listing| listing.weight())
        })
    }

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
        let names = except.iter().chain([&prefix, &span.after]).chain(&span.until);
        let weight = self.frames.last().map_or(0, |below| below.weight)
            + names.map(weigh).sum::<usize>()
            + 2 * size_of::<Frame>();
        if prefix.len() > MAX_PATH {
            findings.leave_out(directory(&prefix), Problem::TooDeep);
            return false;
        }
        let (prefix, rest, listed_below) = (prefix.into(), Some(span), self.listed_bytes());
        self.frames.push(Frame {
            prefix,
            except,
            rest,
            listing: Default::default(),
            allowed: Default::default(),
            all_allowed: Default::default(),
            next: Default::default(),
            asked,
            weight,
            listed_below,
        });
        true
    }

    /// Does a little of the latest walk.
    pub async fn advance(
        &mut self,
        context: Context<'_>,
        watch: &Watch,
        findings: &mut Findings,
    ) -> Move {
        let Some(frame) = self.frames.last_mut() else { return Move::Ended };
        let Some(listing) = frame.listing.clone().filter(|it| frame.next < it.layouts.files.len())
        else {
            match frame.list(context, findings).await {
                Ok(true) => return Move::Passed,
                Ok(false) => {}
                Err(lack) => return Move::Lacks(lack),
            }
            let asked = self.frames.pop().is_some_and(|frame| frame.asked);
            return if asked { Move::Ended } else { Move::Passed };
        };
        if frame.allowed.len() < listing.accesses.len() {
            let unknown = &listing.accesses[frame.allowed.len()..];
            frame.allowed.extend(unknown.iter().map_while(|access| self.verdicts.get(access)));
            frame.all_allowed = frame.allowed.iter().all(|&allowed| allowed);
        }
        let allowed = &frame.allowed;
        if let unknown @ [_, ..] = &listing.accesses[allowed.len()..] {
            findings.reply.questions = unknown.iter().take(MOST_QUESTIONS).copied().collect();
            return Move::Asked;
        }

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
                _listing: Some(listing.clone()),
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
        } else if file.role == Role::Scan {
            // Its pieces are too scattered to be read at once.
            findings.refer(path);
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
    async fn list(
        &mut self,
        context: Context<'_>,
        findings: &mut Findings,
    ) -> std::result::Result<bool, Lack> {
        self.listing = None;
        let Some(span) = self.rest.take() else { return Ok(false) };
        let listing = match context.queries.index.listing(context, &span).await {
            Ok(listing) => listing,
            Err(Unlisted::Damaged) => {
                findings.leave_out(directory(&self.prefix), Problem::Damaged);
                return Ok(false);
            }
            Err(Unlisted::Lacks(lack)) => {
                self.rest = Some(span);
                return Err(lack);
            }
        };
        self.rest = listing.more_after.clone().map(|after| Span { after, ..span });
        (self.listing, self.allowed, self.next) = (Some(listing), Vec::new(), 0);
        Ok(true)
    }
}

fn directory(prefix: &[u8]) -> Path<'_> {
    Path { prefix: b"", name: prefix.strip_suffix(b"/").unwrap_or(prefix) }
}

fn weigh(name: &Vec<u8>) -> usize {
    name.capacity() + size_of::<Vec<u8>>()
}
