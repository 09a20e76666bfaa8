//! What one query has left to do.

use protocol::query::{Names, Task};

pub enum Todo {
    /// The first step over a tree, from which on the drive watches its commits.
    Watch,
    /// The list of the inodes that have changed, which is made once the drive watches.
    Changed,
    /// Whatever has this path.
    Entry(Vec<u8>),
    /// The names in a directory that sort after `after`.
    Dir { path: Vec<u8>, after: Vec<u8> },
    /// A step that starts or resumes a walk.
    Walk(Box<Task>),
}

/// The last is done first, so the list grows with the depth of the tree and not with its size.
#[derive(Default)]
pub struct TodoList {
    items: Vec<Todo>,
    /// The memory that the items point at.
    bytes: usize,
}

impl Todo {
    fn weight(&self) -> usize {
        match self {
            Todo::Watch | Todo::Changed => 0,
            Todo::Entry(path) => path.capacity(),
            Todo::Dir { path, after } => path.capacity() + after.capacity(),
            Todo::Walk(task) => match &**task {
                Task::Walk(Names { prefix, except, .. }) => {
                    let names = except.iter().map(Vec::capacity).sum::<usize>();
                    prefix.capacity() + size_of_val(&except[..]) + names
                }
                _ => 0,
            },
        }
    }
}

impl TodoList {
    pub fn push(&mut self, todo: Todo) {
        self.bytes += todo.weight();
        self.items.push(todo);
    }

    pub fn pop(&mut self) -> Option<Todo> {
        self.items.pop().inspect(|todo| self.bytes -= todo.weight())
    }

    pub fn peek(&self) -> Option<&Todo> {
        self.items.last()
    }

    /// The memory that it takes.
    pub fn weight(&self) -> usize {
        self.bytes + self.items.capacity() * size_of::<Todo>()
    }
}
