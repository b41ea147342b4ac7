//! The library's remedies, in terms of this program's commands and flags.

use backup::{Error, Remedy};

/// What to tell the user to try after an error.
pub fn hint(error: &Error) -> Option<String> {
    error
        .remedy()
        .map(as_typed)
        .or_else(|| error.hint().map(str::to_owned))
}

fn as_typed(remedy: &Remedy) -> String {
    let words = match remedy {
        Remedy::Repair => "run `backup repair`",
        Remedy::RepairFromSpare => "`backup repair` puts it back",
        Remedy::RepairConfig => "`backup repair` writes them again",
        Remedy::RepairFromParity => "`backup repair` mends it for good",
        Remedy::RepairBeforeDeleting => "it is kept until `backup repair` has looked at it",
        Remedy::RepairFromCopy => {
            "`backup repair` may bring more back, above all with --from a copy"
        }
        Remedy::RepairOrGiveUpListing => {
            "repair it first, exclude that folder too, or give up what is lost with --hurt"
        }
        Remedy::Check => "run `backup check --read-data`",
        Remedy::CheckForHurt => "`backup check --read-data` names all that is hurt",
        Remedy::Salvage => {
            "--salvage writes what is left of it, and `backup check --read-data` names all that \
             is hurt"
        }
        Remedy::GiveUpHurt => {
            "`backup check --read-data` names the hurt files, and `backup repair` or a new \
             snapshot may heal them. If not, `backup rewrite --hurt` gives up those files \
             alone, and keeps the snapshots"
        }
        Remedy::MendOrRemoveRecord { id } => {
            return format!(
                "`backup repair --from` a copy mends it, and `backup prune {id}` removes it"
            );
        }
        Remedy::MendOrRemoveRecords { ids } => {
            return format!(
                "their records cannot be read. `backup repair --from` a copy mends them, and \
                 `backup prune {ids}` gives them up"
            );
        }
        Remedy::MountOrForce => {
            "check that its disk is mounted; if it really is empty now, use --force"
        }
        Remedy::MountOrForget => {
            "mount it; if it is gone for good, exclude the folder, or use --force \
             once"
        }
        Remedy::ForceEmptyStream => {
            "check what should have written it; if it really is empty now, use --force"
        }
        Remedy::ForceEmptyArchive => "check whatever wrote it; if that is right, use --force",
        Remedy::ReadSpecial => "to store its content, use --read-special",
        Remedy::UnpackAll => "--unpack always has no limit, and --unpack never takes no time",
        Remedy::StoreOutput => "to store a program's output, use --command",
        Remedy::NameChunker => "install a newer version, or give `backup snapshot` a --chunker",
        Remedy::Init => {
            "check the location and that its disk is mounted, or create one with `backup init`"
        }
        Remedy::InitEncrypted => "make one with `backup init --encrypt`, and `backup copy --to` it",
        Remedy::GivePassword => "set BACKUP_PASSWORD, or use --password-file or --password-command",
        Remedy::ListKeys => "`backup key list` shows their ids",
        Remedy::ListSnapshots => "`backup list` shows the snapshots",
        Remedy::ListSeries => "`backup list` shows the hosts and names",
        Remedy::TakeSnapshot => "take one with `backup snapshot PATH`",
        Remedy::NameById => {
            "a clock was or is wrong; `backup list` shows the snapshots, and an id names any of \
             them"
        }
        Remedy::ChooseSeries => "--name and --host choose the series",
        Remedy::ListPaths { id, root } => {
            return format!("its paths start below {root}; `backup ls -R {id}` lists them");
        }
        Remedy::CheckPatterns => "patterns have gitignore syntax; `backup ls -R` lists the paths",
        Remedy::Find => "`backup find NAME` searches every snapshot",
        Remedy::RepeatExclusions => {
            "give the restore the snapshot's --exclude patterns, and look at --dry-run first"
        }
        Remedy::RepeatExclusionsAndDelete => {
            "give the restore the snapshot's --exclude patterns and --delete-excluded"
        }
        Remedy::Overwrite => "--overwrite replaces it",
        Remedy::WriteToDevice => {
            "write the output of `backup cat` to it, or restore into another folder"
        }
        Remedy::MountOrNameTarget => {
            "mount it; to restore without it, name a target folder instead of --in-place"
        }
        Remedy::RestoreOver => {
            "some files may not be whole; check the disk, mount it anew, and restore with \
             --overwrite"
        }
        Remedy::Unpin { id } => {
            return format!("run `backup unpin {id}` first");
        }
        Remedy::KeepSomething => {
            "check the counts and tags, add --keep-last 1, narrow with --host or --name, or \
             remove snapshots by id"
        }
        Remedy::FixSeries => {
            "rules apply to each host and name by itself; if those change from run to run, give \
             `snapshot` a fixed --host and --name"
        }
        Remedy::WaitToSettle => {
            "prune again once the retired packs have settled, or with --settle 0 if nothing \
             else is running"
        }
        Remedy::RewriteCopy => {
            "if they should go from the copies too, run the same `backup rewrite` on that \
             repository"
        }
        Remedy::FreeSpace => {
            "the repository's disk is full; earlier snapshots are safe. Free some space, for \
             example with `backup prune --keep-last N`, and run the command again"
        }
        Remedy::DoWithoutSyncs => {
            "if this storage cannot sync at all, use --no-sync. A power cut or a crash can then \
             lose or damage what was written shortly before, although the command reported \
             success"
        }
        Remedy::AllowMoreFiles => {
            "raise the limit on open files (`ulimit -n`), or use fewer --threads"
        }
        Remedy::AllowMoreThreads => {
            "raise the limit on processes (`ulimit -u`, TasksMax) or on memory (`ulimit -v`), \
             or use fewer --threads"
        }
    };
    words.to_owned()
}
