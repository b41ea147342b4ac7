//! Next steps that take another operation or option. The library does not know what its caller
//! calls those, so it says which step is meant, and the program puts that in terms of its commands
//! and flags.

/// A step that may get past an error.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the words for each are just below")]
pub enum Remedy {
    Repair,
    RepairFromSpare,
    RepairConfig,
    RepairFromParity,
    RepairBeforeDeleting,
    RepairFromCopy,
    RepairOrGiveUpListing,
    Check,
    CheckForHurt,
    Salvage,
    GiveUpHurt,
    MendOrRemoveRecord { id: String },
    MendOrRemoveRecords { ids: String },
    MountOrForce,
    MountOrForget,
    ForceEmptyStream,
    ForceEmptyArchive,
    ReadSpecial,
    StoreOutput,
    UnpackAll,
    NameChunker,
    Init,
    InitEncrypted,
    GivePassword,
    ListKeys,
    ListSnapshots,
    ListSeries,
    TakeSnapshot,
    NameById,
    ChooseSeries,
    ListPaths { id: String, root: String },
    CheckPatterns,
    Find,
    RepeatExclusions,
    RepeatExclusionsAndDelete,
    Overwrite,
    RestoreOver,
    MountOrNameTarget,
    WriteToDevice,
    Unpin { id: String },
    KeepSomething,
    FixSeries,
    WaitToSettle,
    RewriteCopy,
    FreeSpace,
    DoWithoutSyncs,
    AllowMoreFiles,
    AllowMoreThreads,
}

impl Remedy {
    /// The step in words that suit any caller.
    pub(crate) fn in_words(&self) -> String {
        let words = match self {
            Self::Repair => "repair the repository",
            Self::RepairFromSpare => "a repair puts it back",
            Self::RepairConfig => "a repair writes them again",
            Self::RepairFromParity => "a repair mends it for good",
            Self::RepairBeforeDeleting => "it is kept until a repair has looked at it",
            Self::RepairFromCopy => "a repair may bring more back, above all from a copy",
            Self::RepairOrGiveUpListing => {
                "repair it first, exclude that folder too, or give up what is hurt"
            }
            Self::Check => "check the repository and its data",
            Self::CheckForHurt => "a check of the data names all that is hurt",
            Self::Salvage => {
                "salvaging writes what is left of it, and a check of the data names all that is \
             hurt"
            }
            Self::GiveUpHurt => {
                "a repair or a new snapshot may heal them; if not, a rewrite can give up the hurt \
             files alone"
            }
            Self::MendOrRemoveRecord { id } => {
                return format!("a repair from a copy mends it, and pruning {id} removes it");
            }
            Self::MendOrRemoveRecords { ids } => {
                return format!(
                    "their records cannot be read; a repair from a copy mends them, and pruning \
                 {ids} gives them up"
                );
            }
            Self::MountOrForce => {
                "check that its disk is mounted; if it really is empty now, force the snapshot"
            }
            Self::MountOrForget => {
                "mount it; if it is gone for good, exclude the folder, or force one \
             snapshot"
            }
            Self::ForceEmptyStream => {
                "check what should have written it; if it really is empty now, force the snapshot"
            }
            Self::ForceEmptyArchive => {
                "check whatever wrote it; if that is right, force the import"
            }
            Self::ReadSpecial => "to store its content, ask for special files to be read",
            Self::UnpackAll => "unpacking can be allowed without a limit",
            Self::StoreOutput => "to store a program's output, give it as a stream",
            Self::NameChunker => "install a newer version, or name a chunker for the snapshot",
            Self::Init => "check the location and that its disk is mounted, or create a repository",
            Self::InitEncrypted => "create an encrypted repository, and copy the snapshots to it",
            Self::GivePassword => "give its password",
            Self::ListKeys => "list the keys for their ids",
            Self::ListSnapshots => "list the snapshots",
            Self::ListSeries => "list the snapshots for their hosts and names",
            Self::TakeSnapshot => "take a snapshot first",
            Self::NameById => "a clock was or is wrong; an id names any snapshot",
            Self::ChooseSeries => "a name and a host choose the series",
            Self::ListPaths { id, root } => {
                return format!("the paths of snapshot {id} start below {root}");
            }
            Self::CheckPatterns => "patterns have gitignore syntax",
            Self::Find => "search every snapshot for its name",
            Self::RepeatExclusions => {
                "give the restore the snapshot's patterns, and look at a dry run first"
            }
            Self::RepeatExclusionsAndDelete => {
                "give the restore the snapshot's patterns, and let it delete what was excluded"
            }
            Self::Overwrite => "let the restore overwrite it",
            Self::WriteToDevice => {
                "read the stored file and write that to it, or restore into another folder"
            }
            Self::MountOrNameTarget => "mount it, or name the folder to restore into",
            Self::RestoreOver => {
                "some files may not be whole; check the disk, mount it anew, and restore over them"
            }
            Self::Unpin { id } => {
                return format!("unpin {id} first");
            }
            Self::KeepSomething => {
                "check the counts and tags, keep at least the last one, narrow the filter, or \
             remove snapshots by id"
            }
            Self::FixSeries => {
                "rules apply to each host and name by itself, so keep those the same from run to \
             run"
            }
            Self::WaitToSettle => "prune again once the retired packs have settled",
            Self::RewriteCopy => {
                "if they should go from the copies too, rewrite those in the same way"
            }
            Self::FreeSpace => {
                "the repository's disk is full; earlier snapshots are safe. Free some space, for \
             example by a prune, and try again"
            }
            Self::DoWithoutSyncs => {
                "if this storage cannot sync at all, turn syncing off. A power cut or a crash can \
             then lose or damage what was written shortly before"
            }
            Self::AllowMoreFiles => {
                "raise the limit on open files (`ulimit -n`), or use fewer threads"
            }
            Self::AllowMoreThreads => {
                "raise the limit on processes (`ulimit -u`, TasksMax) or on memory (`ulimit -v`), \
             or use fewer threads"
            }
        };
        words.to_owned()
    }
}
