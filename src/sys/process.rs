//! Processes and threads.

/// Whether this is the thread that the process began with. It takes no memory.
pub fn is_main_thread() -> bool {
    // SAFETY: neither call takes or touches anything.
    unsafe { libc::gettid() == libc::getpid() }
}

/// A process that was running when it was looked at.
pub struct Process {
    /// Its id, which a later process may get once it has ended.
    pub id: u32,
    /// The id of its group's leader.
    pub group: u32,
    parent: Option<u32>,
    /// Tells it from a later one with the same id.
    started: u64,
}

impl Process {
    fn read(id: u32) -> Option<Self> {
        // Where these stand after the name.
        const STATE: usize = 0;
        const PARENT: usize = 1;
        const GROUP: usize = 2;
        const STARTED: usize = 19;

        let line = std::fs::read(format!("/proc/{id}/stat")).ok()?;
        // The name, in parentheses, may hold any byte.
        let after_name = line.rsplit(|&byte| byte == b')').next()?;
        let fields: Vec<_> = std::str::from_utf8(after_name)
            .ok()?
            .split_whitespace()
            .collect();
        let id_at = |index: usize| fields.get(index)?.parse().ok().filter(|&id: &u32| id > 0);
        let process = Self {
            id,
            group: id_at(GROUP).unwrap_or(id),
            parent: id_at(PARENT),
            started: fields.get(STARTED)?.parse().ok()?,
        };
        let is_zombie = fields[STATE] == "Z";
        (!is_zombie).then_some(process)
    }

    /// Whether it still is.
    pub fn is_running(&self) -> bool {
        Self::read(self.id).is_some_and(|now| now.started == self.started)
    }

    /// A process, its descendants, and the members of the group that it leads.
    pub fn family_of(leader: u32) -> Vec<Self> {
        let entries = std::fs::read_dir("/proc").into_iter().flatten().flatten();
        let ids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        let is_led = |process: &Self| process.id == leader || process.group == leader;
        let (mut family, mut others): (Vec<_>, Vec<_>) =
            ids.filter_map(Self::read).partition(is_led);
        let mut next = 0;
        while let Some(parent) = family.get(next).map(|process| process.id) {
            family.extend(others.extract_if(.., |process| process.parent == Some(parent)));
            next += 1;
        }
        family
    }
}
