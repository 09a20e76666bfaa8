//! A Markdown page, taken apart as far as the checks need.

const NOT_RUN: (&str, &str) = ("<!-- not run: ", " -->");

pub struct Page {
    pub blocks: Vec<Block>,
    /// All that is outside them.
    pub prose: String,
}

/// A fenced block.
pub struct Block {
    /// That of its opening fence, from 1.
    pub line: usize,
    pub language: String,
    pub code: String,
    /// The line above the fence gives a reason for not running it.
    pub excused: bool,
}

impl Page {
    pub fn parse(text: &str) -> Page {
        let (mut page, mut above) = (Page { blocks: Vec::new(), prose: String::new() }, "");
        let mut lines = (1..).zip(text.lines());
        while let Some((line, text)) = lines.next() {
            let text = text.trim_start();
            let Some(fence) = ["```", "~~~"].into_iter().find(|fence| text.starts_with(fence))
            else {
                page.prose.extend([text, "\n"]);
                above = text;
                continue;
            };
            let body = lines.by_ref().take_while(|(_, text)| text.trim() != fence);
            let reason = above.strip_prefix(NOT_RUN.0).and_then(|it| it.strip_suffix(NOT_RUN.1));
            page.blocks.push(Block {
                line,
                language: text[fence.len()..].into(),
                code: body.flat_map(|(_, text)| [text, "\n"]).collect(),
                excused: reason.is_some_and(|reason| !reason.trim().is_empty()),
            });
            above = "";
        }
        page
    }

    /// What stands between backticks.
    pub fn spans(&self) -> impl Iterator<Item = &str> {
        self.prose.split('`').skip(1).step_by(2)
    }

    pub fn links(&self) -> impl Iterator<Item = &str> {
        self.prose.split("](").skip(1).filter_map(|rest| Some(rest.split_once(')')?.0))
    }

    /// Whether a heading has `anchor`, as GitHub makes them.
    pub fn has_anchor(&self, anchor: &str) -> bool {
        let kept = |letter: &char| letter.is_alphanumeric() || "-_ ".contains(*letter);
        self.prose.lines().filter(|line| line.starts_with('#')).any(|heading| {
            let heading: String = heading.chars().filter(kept).collect();
            heading.trim_start().to_lowercase().replace(' ', "-") == anchor
        })
    }

    /// The shell blocks that are to be run, in order.
    pub fn script(&self) -> String {
        let run = self.blocks.iter().filter(|block| block.language == "sh" && !block.excused);
        run.map(|block| &*block.code).collect()
    }
}
