//! A disk that remembers what has not been synced, and a storage that passes each call through a
//! test's hands.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use backup::storage::{Distance, Hold, Listed, Reach, Storage};
use backup::{Error, ErrorKind, Result};
use parking_lot::Mutex;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Verb {
    List,
    Read,
    Write,
    Remove,
    Sync,
}

/// One call to the storage.
#[derive(Clone, Copy)]
pub struct Call<'a> {
    pub verb: Verb,
    pub name: &'a str,
    pub bytes: &'a [u8],
    /// Of a sync.
    pub reach: Reach,
}

impl Call<'_> {
    pub fn is(&self, verb: Verb, start: &str) -> bool {
        self.verb == verb && self.name.starts_with(start)
    }

    pub fn changes(&self) -> bool {
        !matches!(self.verb, Verb::List | Verb::Read)
    }
}

/// The folder of a file or subfolder, without the parts that chance names.
pub fn area(name: &str) -> &str {
    let end = if name.starts_with("spare/") { 1 } else { 0 };
    name.match_indices('/')
        .nth(end)
        .map_or(name, |(index, _)| &name[..index])
}

#[derive(Default)]
pub struct Reply {
    pub listing: Vec<Listed>,
    bytes: Option<Arc<[u8]>>,
    hold: Option<Hold>,
}

type File = (Arc<[u8]>, SystemTime);

#[derive(Clone, Default)]
struct State {
    files: BTreeMap<String, File>,
    durable: BTreeMap<String, File>,
    /// Writes and removals, oldest first.
    unsynced: Vec<(String, Option<File>)>,
    /// With none, the disk is as remote storage: only their age tells that processes have died.
    locks: Option<HashMap<String, Weak<()>>>,
    /// How far its clock is ahead of the real one.
    ahead: Duration,
    /// When each file was written or removed, and what it was before, if listings are to lag.
    journal: Option<Vec<(SystemTime, String, Option<File>)>>,
}

fn set(files: &mut BTreeMap<String, File>, name: String, file: Option<File>) {
    match file {
        Some(file) => files.insert(name, file),
        None => files.remove(&name),
    };
}

fn listing(files: &BTreeMap<String, File>, folder: &str) -> Vec<Listed> {
    let files = files
        .iter()
        .filter(|(name, _)| folder.is_empty() || is_below(name, folder));
    files
        .map(|(name, (bytes, time))| Listed::new(name, bytes.len() as u64, *time))
        .collect()
}

fn parent(name: &str) -> &str {
    name.rsplit_once('/').map_or("", |(folder, _)| folder)
}

fn is_below(name: &str, folder: &str) -> bool {
    name.strip_prefix(folder)
        .is_some_and(|rest| rest.starts_with('/'))
}

#[derive(Clone, Default)]
pub struct Disk(Arc<Mutex<State>>);

impl Disk {
    /// A copy as it would be if every process were killed now.
    pub fn fork(&self) -> Self {
        let mut state = self.0.lock().clone();
        state.locks.iter_mut().for_each(HashMap::clear);
        Self(Arc::new(Mutex::new(state)))
    }

    pub fn with_locks(self, has_locks: bool) -> Self {
        self.0.lock().locks = has_locks.then(HashMap::new);
        self
    }

    /// Remembers its changes from now on, for [`list_as_of`](Self::list_as_of).
    pub fn with_journal(self) -> Self {
        self.0.lock().journal = Some(Vec::new());
        self
    }

    pub fn now(&self) -> SystemTime {
        SystemTime::now() + self.0.lock().ahead
    }

    /// Sets its clock forward.
    pub fn pass(&self, time: Duration) {
        self.0.lock().ahead += time;
    }

    /// A listing as it was at `time`, but for the files that `is_current` takes.
    pub fn list_as_of(
        &self,
        folder: &str,
        time: SystemTime,
        is_current: impl Fn(&str) -> bool,
    ) -> Vec<Listed> {
        let state = self.0.lock();
        let mut files = state.files.clone();
        let later = state
            .journal
            .as_ref()
            .unwrap()
            .iter()
            .rev()
            .take_while(|(when, ..)| *when > time);
        for (_, name, before) in later.filter(|(_, name, _)| !is_current(name)) {
            set(&mut files, name.clone(), before.clone());
        }
        listing(&files, folder)
    }

    pub fn has_locks(&self) -> bool {
        self.0.lock().locks.is_some()
    }

    pub fn unsynced(&self) -> Vec<String> {
        self.0
            .lock()
            .unsynced
            .iter()
            .map(|(name, _)| name.clone())
            .collect()
    }

    /// Drops the unsynced writes and removals, but for those whose numbers `survives` takes.
    pub fn cut_power(self, mut survives: impl FnMut(usize) -> bool) -> Self {
        let mut state = self.0.lock();
        for (number, (name, file)) in std::mem::take(&mut state.unsynced).into_iter().enumerate() {
            if survives(number) {
                set(&mut state.durable, name, file);
            }
        }
        state.files = state.durable.clone();
        drop(state);
        self
    }

    /// A copy with everything synced.
    pub fn settled(&self) -> Self {
        self.fork().cut_power(|_| true)
    }

    /// Makes some files a day older.
    pub fn age(&self, chosen: impl Fn(&str) -> bool) {
        for (_, (_, time)) in self
            .0
            .lock()
            .files
            .iter_mut()
            .filter(|(name, _)| chosen(name))
        {
            *time -= Duration::from_secs(86_400);
        }
    }

    pub fn names(&self, folder: &str) -> Vec<String> {
        self.list(folder)
            .into_iter()
            .map(|file| file.name)
            .collect()
    }

    pub fn size_of(&self, folder: &str) -> u64 {
        self.list(folder).iter().map(|file| file.size).sum()
    }

    pub fn list(&self, folder: &str) -> Vec<Listed> {
        listing(&self.0.lock().files, folder)
    }

    /// Flips a bit a third of the way into a file.
    pub fn spoil(&self, name: &str) {
        let state = &mut *self.0.lock();
        let file = state.files.get_mut(name).unwrap();
        let mut bytes = file.0.to_vec();
        bytes[file.0.len() / 3] ^= 1;
        file.0 = bytes.into();
        state.durable.insert(name.to_owned(), file.clone());
    }

    pub fn apply(&self, call: Call) -> Result<Reply> {
        if call.verb == Verb::List {
            return Ok(Reply {
                listing: self.list(call.name),
                ..Reply::default()
            });
        }
        let (state, name, mut reply) =
            (&mut *self.0.lock(), call.name.to_owned(), Reply::default());
        match call.verb {
            Verb::Read | Verb::List => {
                let missing = || Error::new(ErrorKind::NotFound, format!("there is no {name}"));
                reply.bytes = Some(state.files.get(&name).ok_or_else(missing)?.0.clone());
            }
            Verb::Remove if !state.files.contains_key(&name) => {}
            Verb::Write | Verb::Remove => {
                let now = SystemTime::now() + state.ahead;
                let file = (call.verb == Verb::Write).then(|| (call.bytes.into(), now));
                if let Some(journal) = &mut state.journal {
                    journal.push((now, name.clone(), state.files.get(&name).cloned()));
                }
                if let Some(locks) = state.locks.as_mut().filter(|_| file.is_some()) {
                    let lock = Arc::new(());
                    locks.insert(name.clone(), Arc::downgrade(&lock));
                    reply.hold = Some(Box::new(lock));
                }
                state.unsynced.push((name.clone(), file.clone()));
                set(&mut state.files, name, file);
            }
            Verb::Sync => {
                let covers = |file: &str| {
                    parent(file) == name
                        || (call.reach == Reach::Subfolders && parent(parent(file)) == name)
                };
                for (name, file) in state.unsynced.extract_if(.., |(file, _)| covers(file)) {
                    set(&mut state.durable, name, file);
                }
            }
        }
        Ok(reply)
    }

    /// A storage on this disk with nothing in the way.
    pub fn storage(&self) -> Arc<Tap> {
        Tap::new(self, |call, disk| disk.apply(call))
    }
}

pub type Hook = Arc<dyn Fn(Call, &Disk) -> Result<Reply> + Send + Sync>;

/// One process's way to a disk. A hook decides what becomes of each call.
pub struct Tap(Mutex<(Disk, Hook, Distance)>, Mutex<Duration>);

impl Tap {
    pub fn new(
        disk: &Disk,
        hook: impl Fn(Call, &Disk) -> Result<Reply> + Send + Sync + 'static,
    ) -> Arc<Self> {
        Arc::new(Self(
            Mutex::new((disk.clone(), Arc::new(hook), Distance::Local)),
            Mutex::default(),
        ))
    }

    /// Changes what lies under an open repository, which saves deriving its key again.
    pub fn rewire(
        &self,
        disk: &Disk,
        hook: impl Fn(Call, &Disk) -> Result<Reply> + Send + Sync + 'static,
    ) {
        let mut state = self.0.lock();
        (state.0, state.1) = (disk.clone(), Arc::new(hook));
    }

    pub fn move_to(&self, distance: Distance) {
        self.0.lock().2 = distance;
    }

    /// Makes every listing of a folder come back empty.
    pub fn hide(&self, folder: &'static str) {
        let hook = &mut self.0.lock().1;
        let inner = hook.clone();
        *hook = Arc::new(move |call, disk| {
            if call.is(Verb::List, folder) {
                Ok(Reply::default())
            } else {
                inner(call, disk)
            }
        });
    }

    /// Says that its listings may be this stale. Making them so is up to the hook.
    pub fn admit_lag(&self, lag: Duration) {
        *self.1.lock() = lag;
    }

    fn call(&self, verb: Verb, name: &str, bytes: &[u8]) -> Result<Reply> {
        self.pass(Call {
            verb,
            name,
            bytes,
            reach: Reach::Folder,
        })
    }

    fn pass(&self, call: Call) -> Result<Reply> {
        let (disk, hook, _) = self.0.lock().clone();
        hook(call, &disk)
    }
}

impl Storage for Tap {
    fn location(&self) -> String {
        "simulated".to_owned()
    }

    fn list(&self, folder: &str) -> Result<Vec<Listed>> {
        Ok(self.call(Verb::List, folder, &[])?.listing)
    }

    fn read(&self, name: &str, offset: u64, length: usize) -> Result<Vec<u8>> {
        let bytes = self.call(Verb::Read, name, &[])?.bytes.unwrap();
        let rest = &bytes[bytes.len().min(offset as usize)..];
        Ok(rest[..length.min(rest.len())].to_vec())
    }

    fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        self.write_held(name, bytes).map(drop)
    }

    fn write_held(&self, name: &str, bytes: &[u8]) -> Result<Option<Hold>> {
        Ok(self.call(Verb::Write, name, bytes)?.hold)
    }

    fn is_held(&self, name: &str) -> Option<bool> {
        let disk = self.0.lock().0.clone();
        let state = disk.0.lock();
        let locks = state
            .locks
            .as_ref()
            .filter(|_| state.files.contains_key(name))?;
        Some(locks.get(name).is_some_and(|lock| lock.strong_count() > 0))
    }

    fn remove(&self, name: &str) -> Result<()> {
        self.call(Verb::Remove, name, &[]).map(drop)
    }

    fn sync(&self, folder: &str, reach: Reach) -> Result<()> {
        self.pass(Call {
            verb: Verb::Sync,
            name: folder,
            bytes: &[],
            reach,
        })
        .map(drop)
    }

    fn listing_lag(&self) -> Duration {
        *self.1.lock()
    }

    fn distance(&self) -> Distance {
        self.0.lock().2
    }
}

pub fn injected(kind: ErrorKind) -> Error {
    Error::new(kind, "an injected fault")
}
