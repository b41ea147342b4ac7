//! How people name snapshots, and things inside them.

use std::collections::HashSet;
use std::fmt;
use std::str::FromStr;

use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp, ZonedDateTime};

use super::Snapshot;
use crate::error::{Error, ErrorKind, Result};
use crate::remedy::Remedy;
use crate::text::{escape, parse_time, quoted, unescape};

/// Another machine's clock may be this far ahead without its snapshots counting as dated in the
/// future.
const CLOCK_SKEW: SignedDuration = SignedDuration::from_mins(10);

/// Narrows a set of snapshots. An empty list allows anything; otherwise one of its values must
/// match.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Filter {
    /// Hosts.
    pub hosts: Vec<String>,
    /// Names of series.
    pub names: Vec<String>,
    /// Tags. A value such as `a,b` asks for both.
    pub tags: Vec<String>,
}

impl Filter {
    /// Whether it allows every snapshot.
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Whether it allows this snapshot.
    pub fn matches(&self, snapshot: &Snapshot) -> bool {
        (self.hosts.is_empty() || self.hosts.contains(&snapshot.host))
            && (self.names.is_empty() || self.names.contains(&snapshot.name))
            && (self.tags.is_empty() || self.tags.iter().any(|tags| has_tags(snapshot, tags)))
    }
}

/// Whether the snapshot has every tag of a comma-separated list.
pub(super) fn has_tags(snapshot: &Snapshot, tags: &str) -> bool {
    tags.split(',')
        .all(|tag| snapshot.tags.iter().any(|own| own == tag.trim()))
}

/// Sorts oldest first. Of two snapshots given the same time, the one taken later is the newer.
pub(crate) fn age_order(snapshot: &Snapshot) -> impl Ord + use<> {
    (snapshot.time, snapshot.started, snapshot.id)
}

impl Snapshot {
    /// Whether it is dated further ahead of `now` than sound clocks differ.
    #[doc(hidden)]
    pub fn is_in_future(&self, now: Timestamp) -> bool {
        self.time.duration_since(now) > CLOCK_SKEW
    }
}

/// Names one snapshot: the start of its id, `latest`, `latest~N`, or `@TIME`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Selector(Form);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Form {
    IdPrefix(String),
    Latest {
        back: usize,
    },
    /// Kept as text, since its meaning depends on the time and zone in which it is resolved.
    AtOrBefore(String),
}

impl Selector {
    /// The newest snapshot.
    pub const LATEST: Self = Self(Form::Latest { back: 0 });

    /// Finds the snapshot among those that `filter` allows. They may be in any order.
    ///
    /// `latest` and `latest~N` do not count snapshots that are dated in the future, unless there
    /// are no others.
    pub fn resolve<'a>(
        &self,
        snapshots: &'a [Snapshot],
        filter: &Filter,
        now: &ZonedDateTime,
    ) -> Result<&'a Snapshot> {
        let not_found = |why: String| {
            Error::new(
                ErrorKind::NotFound,
                format!("there is no snapshot {}: {why}", quoted(&self.to_string())),
            )
            .with_remedy(Remedy::ListSnapshots)
        };
        let mut allowed: Vec<_> = snapshots
            .iter()
            .filter(|snapshot| filter.matches(snapshot))
            .collect();
        allowed.sort_by_key(|snapshot| age_order(snapshot));
        let Some(oldest) = allowed.first() else {
            return Err(match snapshots {
                [] => not_found("the repository has none".into()).with_remedy(Remedy::TakeSnapshot),
                _ => not_found("none has the host, name and tags asked for".into()),
            });
        };
        let among = if filter.is_empty() {
            ""
        } else {
            " with that host, name and tags"
        };
        match &self.0 {
            Form::Latest { back } => {
                // One snapshot from a clock that ran ahead would otherwise be the latest for years.
                if !oldest.is_in_future(now.timestamp()) {
                    allowed.retain(|snapshot| !snapshot.is_in_future(now.timestamp()));
                }
                let oldest = Self(Form::Latest {
                    back: allowed.len() - 1,
                });
                let found = allowed.iter().rev().nth(*back).copied();
                found.ok_or_else(|| not_found(format!("the oldest{among} is {oldest}")))
            }
            Form::AtOrBefore(text) => {
                let limit = *parse_time(text, now)?.end();
                allowed
                    .iter()
                    .rfind(|snapshot| snapshot.time <= limit)
                    .copied()
                    .ok_or_else(|| {
                        let time = oldest.time.to_zoned_datetime(now.time_zone().clone());
                        not_found(format!(
                            "the oldest{among} is from {}",
                            time.strftime("%F %T %Z")
                        ))
                    })
            }
            Form::IdPrefix(prefix) => {
                allowed.retain(|snapshot| snapshot.id.to_string().starts_with(prefix));
                match allowed[..] {
                    [] => Err(not_found(format!("no id{among} starts that way"))),
                    [only] => Ok(only),
                    _ => Err(ambiguous(prefix, &allowed)),
                }
            }
        }
    }
}

/// What the user may not expect of the snapshot that a selector has found.
impl Selector {
    /// Says so if `latest` has given a snapshot that is dated in the future, or has passed one
    /// over.
    #[doc(hidden)]
    pub fn doubt_about_time(
        &self,
        chosen: &Snapshot,
        snapshots: &[Snapshot],
        filter: &Filter,
        now: &ZonedDateTime,
    ) -> Option<Error> {
        if !matches!(self.0, Form::Latest { .. }) {
            return None;
        }
        let is_ahead = |snapshot: &Snapshot| snapshot.is_in_future(now.timestamp());
        let date = |snapshot: &Snapshot| {
            now.time_zone()
                .to_datetime(snapshot.time)
                .strftime("%F %T")
                .to_string()
        };
        let ahead = snapshots
            .iter()
            .filter(|snapshot| filter.matches(snapshot) && is_ahead(snapshot));
        let furthest = ahead.max_by_key(|snapshot| age_order(snapshot))?;
        let what = if is_ahead(chosen) {
            format!("which is dated in the future ({})", date(chosen))
        } else {
            format!(
                "not counting those dated in the future, such as {} ({})",
                furthest.id.short(),
                date(furthest)
            )
        };
        let message = format!("{self} is snapshot {}, {what}", chosen.id.short());
        Some(Error::new(ErrorKind::Other, message).with_remedy(Remedy::NameById))
    }

    /// Says which series a snapshot was taken from, if it was chosen by its time from among
    /// several.
    #[doc(hidden)]
    pub fn doubt_about_series(
        &self,
        chosen: &Snapshot,
        snapshots: &[Snapshot],
        filter: &Filter,
    ) -> Option<Error> {
        if matches!(self.0, Form::IdPrefix(_)) {
            return None;
        }
        let allowed = snapshots.iter().filter(|snapshot| filter.matches(snapshot));
        let series: HashSet<_> = allowed
            .map(|snapshot| (&snapshot.host, &snapshot.name))
            .collect();
        if series.len() < 2 {
            return None;
        }
        let message = format!(
            "{self} is snapshot {} of {} on {}, which is one of {} series",
            chosen.id.short(),
            escape(chosen.name.as_bytes()),
            escape(chosen.host.as_bytes()),
            series.len()
        );
        Some(Error::new(ErrorKind::Other, message).with_remedy(Remedy::ChooseSeries))
    }
}

fn ambiguous(prefix: &str, matches: &[&Snapshot]) -> Error {
    let digits = (prefix.len() + 4).clamp(8, 64);
    let some: Vec<_> = matches
        .iter()
        .take(5)
        .map(|snapshot| format!("{:.digits$}", snapshot.id.to_string()))
        .collect();
    Error::new(
        ErrorKind::NotFound,
        format!(
            "'{prefix}' is ambiguous: the ids of {} snapshots start that way",
            matches.len()
        ),
    )
    .with_hint(format!("give more digits, such as {}", some.join(" or ")))
}

impl FromStr for Selector {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let lower = text.to_ascii_lowercase();
        let form = if let Some(time) = text.strip_prefix('@') {
            parse_time(
                time,
                &Timestamp::UNIX_EPOCH.to_zoned_datetime(TimeZone::UTC),
            )?;
            Form::AtOrBefore(time.to_owned())
        } else if lower == "latest" {
            return Ok(Self::LATEST);
        } else if let Some(back) = lower
            .strip_prefix("latest~")
            .and_then(|back| back.parse().ok())
        {
            Form::Latest { back }
        } else if (1..=64).contains(&text.len())
            && text.bytes().all(|byte| byte.is_ascii_hexdigit())
        {
            Form::IdPrefix(lower)
        } else {
            let message = format!("there is no snapshot {}", quoted(text));
            return Err(Error::new(ErrorKind::NotFound, message).with_hint(
                "name one by the start of its id, latest, latest~N or @TIME, and a path in it as \
                 latest:PATH",
            ));
        };
        Ok(Self(form))
    }
}

impl fmt::Display for Selector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Form::IdPrefix(prefix) => f.write_str(prefix),
            Form::Latest { back: 0 } => f.write_str("latest"),
            Form::Latest { back } => write!(f, "latest~{back}"),
            Form::AtOrBefore(time) => write!(f, "@{time}"),
        }
    }
}

/// `SNAP[:PATH]`: a snapshot, and perhaps something inside it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SnapshotPath {
    /// The snapshot.
    pub selector: Selector,
    /// The path as it was typed; empty for the whole snapshot.
    pub path: Vec<u8>,
}

impl SnapshotPath {
    /// Splits at the first colon that is not part of a time.
    pub fn parse(text: &[u8]) -> Result<Self> {
        const MOST_COLONS_IN_A_TIME: usize = 3;
        let split_at = |end: usize| -> Result<Self> {
            let selector = String::from_utf8_lossy(&text[..end]).parse()?;
            Ok(Self {
                selector,
                path: text.get(end + 1..).unwrap_or_default().to_vec(),
            })
        };
        let mut ends = Vec::new();
        for end in (0..=text.len()).filter(|&at| text.get(at).is_none_or(|&byte| byte == b':')) {
            ends.push(end);
            let time_may_go_on =
                text.starts_with(b"@") && text.get(end + 1).is_some_and(u8::is_ascii_digit);
            if !time_may_go_on || ends.len() > MOST_COLONS_IN_A_TIME {
                break;
            }
        }
        let longest = split_at(ends.pop().unwrap_or(text.len()));
        longest.or_else(|error| {
            ends.into_iter()
                .rev()
                .find_map(|end| split_at(end).ok())
                .ok_or(error)
        })
    }

    /// The paths that may be meant, in the order to try them: the bytes as typed, then with the
    /// escapes of [`escape`](crate::text::escape) undone, so that a name can be copied from a
    /// listing.
    pub fn spellings(&self) -> Vec<Vec<u8>> {
        let mut spellings = vec![self.path.clone(), unescape(&self.path)];
        spellings.dedup();
        spellings
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn snapshots() -> Vec<Snapshot> {
        let make = |(id, time, host, tags): (u8, &str, &str, &[&str])| {
            let mut snapshot = Snapshot::new(time.parse().unwrap(), host, "docs").unwrap();
            snapshot.id.0 = [id; 32];
            snapshot.tags = tags.iter().map(|&tag| tag.into()).collect();
            snapshot
        };
        [
            (0xb1, "2026-03-05T09:00:00Z", "desk", &[][..]),
            (0xa1, "2026-03-01T10:30:00.5Z", "desk", &["x", "y"]),
            (0xa2, "2026-03-01T23:00:00Z", "laptop", &["x"]),
        ]
        .map(make)
        .into()
    }

    fn resolve(text: &str, filter: &Filter) -> Result<u8> {
        let now = "2026-03-06T08:00:00Z"
            .parse::<Timestamp>()
            .unwrap()
            .to_zoned_datetime(TimeZone::UTC);
        Ok(text
            .parse::<Selector>()?
            .resolve(&snapshots(), filter, &now)?
            .id
            .0[0])
    }

    #[test]
    fn each_form_finds_its_snapshot() {
        for (text, id) in [
            ("latest", 0xb1),
            ("latest~2", 0xa1),
            ("A2A", 0xa2),
            ("@2026-03-01", 0xa2),
            ("@2026-03-01 10:30:00", 0xa1),
            ("@yesterday", 0xb1),
            ("@1d", 0xa2),
        ] {
            assert_eq!(resolve(text, &Filter::default()).unwrap(), id, "{text}");
        }
    }

    #[test]
    fn latest_counts_snapshots_from_the_future_only_if_there_are_no_others() {
        let (snapshots, filter) = (snapshots(), Filter::default());
        for (now, text, id, is_doubtful) in [
            ("2026-03-05T08:55:00Z", "latest", 0xb1, false),
            ("2026-03-05T08:45:00Z", "latest", 0xa2, true),
            ("2026-03-05T08:45:00Z", "latest~1", 0xa1, true),
            ("2026-03-05T08:45:00Z", "b1", 0xb1, false),
            ("1970-01-01T00:00:00Z", "latest", 0xb1, true),
        ] {
            let now = now
                .parse::<Timestamp>()
                .unwrap()
                .to_zoned_datetime(TimeZone::UTC);
            let selector: Selector = text.parse().unwrap();
            let chosen = selector.resolve(&snapshots, &filter, &now).unwrap();
            let doubt = selector.doubt_about_time(chosen, &snapshots, &filter, &now);
            assert_eq!(
                (chosen.id.0[0], doubt.is_some()),
                (id, is_doubtful),
                "{text} at {now}"
            );
        }
    }

    #[test]
    fn filters_narrow_before_counting() {
        let tagged = |tags: &[&str]| Filter {
            tags: tags.iter().map(|&tag| tag.into()).collect(),
            ..Filter::default()
        };
        assert_eq!(
            resolve(
                "latest~1",
                &Filter {
                    hosts: vec!["desk".into()],
                    ..Filter::default()
                }
            )
            .unwrap(),
            0xa1
        );
        assert_eq!(resolve("latest", &tagged(&["x", "y"])).unwrap(), 0xa2);
        assert_eq!(resolve("latest", &tagged(&["x,y"])).unwrap(), 0xa1);
        assert!(
            resolve(
                "latest",
                &Filter {
                    names: vec!["other".into()],
                    ..Filter::default()
                }
            )
            .is_err()
        );
    }

    #[test]
    fn errors_say_what_there_is() {
        let error = |text| resolve(text, &Filter::default()).unwrap_err();
        assert_eq!(
            error("a").hint(),
            Some("give more digits, such as a1a1a1a1 or a2a2a2a2")
        );
        assert!(
            error("latest~3")
                .to_string()
                .ends_with("the oldest is latest~2")
        );
        assert!(
            error("@2026-02-28")
                .to_string()
                .ends_with("the oldest is from 2026-03-01 10:30:00 UTC")
        );
        assert_eq!(error("cc").kind(), ErrorKind::NotFound);
        assert!(error("").hint().unwrap().contains("latest~N"));
    }

    #[test]
    fn the_path_starts_after_the_whole_selector() {
        for (text, selector, path) in [
            (&b"latest"[..], "latest", &b""[..]),
            (b"latest:12:30:a\xff", "latest", b"12:30:a\xff"),
            (b"@2026-03-01T10:30:00", "@2026-03-01T10:30:00", b""),
            (b"@2026-03-01T10:30:00:a:b", "@2026-03-01T10:30:00", b"a:b"),
            (
                b"@2026-03-01T10:30:00+01:00:12:13",
                "@2026-03-01T10:30:00+01:00",
                b"12:13",
            ),
            (b"@2026-03-01T10:30:2025/a", "@2026-03-01T10:30", b"2025/a"),
            (b"@2026-03-01:10:30", "@2026-03-01", b"10:30"),
            (b"@3d:/etc", "@3d", b"/etc"),
        ] {
            let parsed = SnapshotPath::parse(text).unwrap();
            assert_eq!(
                (parsed.selector.to_string().as_str(), &parsed.path[..]),
                (selector, path)
            );
        }
        assert!(
            SnapshotPath::parse(b"@03/04/2026 10:30:a")
                .unwrap_err()
                .to_string()
                .contains("day or the month")
        );
    }

    #[test]
    fn a_name_may_be_typed_raw_or_escaped() {
        let spellings = SnapshotPath::parse(br"latest:a\n\xff").unwrap().spellings();
        assert_eq!(spellings, [&br"a\n\xff"[..], b"a\n\xff"]);
    }
}
