//! Turns an error into the one line that names its cause and its remedy.

use std::io;

use rustix::io::Errno;

/// Ends the command with this exit status and no further message.
#[derive(Debug, thiserror::Error)]
#[error("exit status {0}")]
pub struct Exit(pub u8);

/// The chain of causes, and a remedy if the last of them is a bare error number.
pub fn describe(error: &anyhow::Error) -> String {
    let mut causes: Vec<_> = error.chain().map(ToString::to_string).collect();
    // Some errors quote their source as well as giving it.
    causes.dedup_by(|source, error| error.contains(&**source));
    let line = causes.join(": ");
    let Some(errno) = error.root_cause().downcast_ref::<io::Error>().and_then(Errno::from_io_error)
    else {
        return line;
    };
    let line = line.trim_end_matches(&format!(" (os error {})", errno.raw_os_error()));
    remedy(errno).map_or_else(|| line.to_owned(), |remedy| format!("{line}; {remedy}"))
}

fn remedy(errno: Errno) -> Option<&'static str> {
    Some(match errno {
        Errno::NOENT | Errno::NOTDIR => "check the path and the directories above it",
        Errno::ACCESS | Errno::PERM => "change its permissions, or run as its owner",
        Errno::EXIST | Errno::NOTEMPTY => "remove it first, or choose another name",
        Errno::ISDIR => "name a file",
        Errno::NOSPC | Errno::DQUOT => "delete files, or use a larger device",
        Errno::NAMETOOLONG => "use a shorter name",
        Errno::LOOP => "mend the symbolic links on the way",
        Errno::NOMEM => "free some memory, or ask for less",
        Errno::MFILE => "raise the limit with `ulimit -n`",
        Errno::IO => {
            "see the runtime's log, and check the device with `csdfs scrub` or `csdfs fsck`"
        }
        Errno::ROFS => "the runtime is stopping, or was started with --read-only",
        _ => return None,
    })
}

/// A mistake on the command line, which clap spreads over several paragraphs.
pub fn describe_usage(error: &clap::Error) -> String {
    format!("{}; see --help", usage_cause(error))
}

/// The same, without the pointer to the help.
pub fn usage_cause(error: &clap::Error) -> String {
    let text = error.render().to_string();
    let paragraphs = text.trim_start_matches("error: ").split("\n\n");
    let wanted = paragraphs.filter(|text| !text.starts_with("Usage:") && !text.starts_with("For "));
    let parts: Vec<_> =
        wanted.map(|text| text.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    parts.join("; ")
}

#[cfg(test)]
mod tests {
    use anyhow::Error;

    use super::*;

    #[test]
    fn a_cause_is_told_once_and_an_errno_becomes_a_remedy() {
        let cause = io::Error::from(Errno::ISDIR);
        let quoted = format!("it failed: {cause}");
        let error = Error::new(cause).context(quoted).context("cannot read a");
        assert_eq!(describe(&error), "cannot read a: it failed: Is a directory; name a file");
    }
}
