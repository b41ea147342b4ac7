//! The recommendation, and its reasons in words.

use backup::text::format_size;

use super::ranking::{Ranking, Standing, as_quick_as, is_default, rule};
use super::report::{Report, Row, ratio};
use crate::shell;

/// Less data than this has too few chunks to say much.
const LITTLE_DATA: u64 = 16 << 20;

pub struct Advice {
    pub ranking: Ranking,
    pub verdict: String,
    pub reasons: Vec<String>,
    pub command: String,
}

impl Advice {
    pub fn text(&self) -> String {
        let reasons: String = self
            .reasons
            .iter()
            .map(|reason| format!("- {reason}\n"))
            .collect();
        format!("{}\n{reasons}\n{}", self.verdict, self.command)
    }
}

/// `3.2% more`, or `4.0 times as much`.
fn against(amount: u64, base: u64) -> String {
    match ratio(amount, base) {
        times if times >= 2.0 => format!("{times:.1} times as much"),
        times if (times - 1.0).abs() < 0.0005 => "the same".to_owned(),
        times => format!(
            "{:.1}% {}",
            100.0 * (times - 1.0).abs(),
            if times > 1.0 { "more" } else { "less" }
        ),
    }
}

/// How another row fares beside the chosen one.
fn contrast(role: &str, other: &Row, chosen: &Row) -> String {
    let growth = match chosen.later() {
        0 => String::new(),
        later => format!(" ({} for later versions)", against(other.later(), later)),
    };
    let (space, seconds) = (
        against(other.stored(), chosen.stored()),
        other.snapshot_seconds(),
    );
    format!(
        "{role}, {}, stores {space}{growth} and takes {seconds:.2}s.",
        other.name
    )
}

/// Why the smallest is not the one that was chosen.
fn why_not_smallest(standing: Standing) -> &'static str {
    match standing {
        Standing::GrowsFaster => "So small a difference in all leaves it to the later versions.",
        Standing::Slower => "So small a difference in space leaves it to time.",
        _ => "It is the default, and no other gains enough to be worth a change.",
    }
}

/// `suitable` are the rows that suit a repository, smallest first.
fn reasons(rows: &[Row], ranking: &Ranking, suitable: &[usize], choice: usize) -> Vec<String> {
    let (chosen, smallest) = (&rows[choice], suitable[0]);
    let rank = match suitable.len() {
        1 => "",
        _ if choice != smallest => ", within 1% of the least,",
        count if count < rows.len() => ", the least of those that suit a repository,",
        _ => ", the least of all,",
    };
    let (stored, seconds) = (format_size(chosen.stored()), chosen.snapshot_seconds());
    let mut reasons = vec![format!(
        "It stores {stored}{rank} and its snapshots take {seconds:.2}s of processor time."
    )];
    if let later_versions @ 1.. = chosen.trial.versions.len() as u64 - 1 {
        reasons.push(format!(
            "A later version adds {} on average.",
            format_size(chosen.later() / later_versions)
        ));
    }
    if choice != smallest {
        reasons.push(why_not_smallest(ranking.standings[smallest]).to_owned());
    }
    let has_tied = |&index: &usize| index != choice && ranking.standings[index] == Standing::Tied;
    let tied = suitable.iter().copied().filter(has_tied);
    let tied: Vec<_> = tied.map(|index| rows[index].name.as_str()).collect();
    if !tied.is_empty() {
        reasons.push(format!("It ties with {}.", tied.join(", ")));
    }
    let by_time = |a: &&usize, b: &&usize| {
        rows[**a]
            .trial
            .storing_time
            .cmp(&rows[**b].trial.storing_time)
    };
    let rivals = [
        ("The smallest", suitable.first()),
        (
            "The default",
            suitable.iter().find(|&&index| is_default(&rows[index])),
        ),
        (
            "The quickest",
            suitable
                .iter()
                .min_by(by_time)
                .filter(|&&at| seconds > as_quick_as(rows[at].snapshot_seconds())),
        ),
        (
            "The next smallest",
            suitable.get(1).filter(|_| choice == smallest),
        ),
        ("The largest", suitable.last()),
    ];
    let mut mentioned = vec![choice];
    for (role, index) in rivals {
        if let Some(&index) = index.filter(|index| !mentioned.contains(index)) {
            mentioned.push(index);
            reasons.push(contrast(role, &rows[index], chosen));
        }
    }
    reasons.extend((suitable.len() > 1).then(rule));
    reasons
}

pub fn advise(report: &Report) -> Advice {
    let rows = &report.rows;
    let ranking = Ranking::of(rows);
    let (unsuitable, mut suitable): (Vec<_>, Vec<_>) =
        (0..rows.len()).partition(|&index| ranking.standings[index] == Standing::Unsuitable);
    suitable.sort_by_key(|&index| rows[index].stored());
    let choice = ranking.choice;

    let mut reasons = choice
        .map(|choice| reasons(rows, &ranking, &suitable, choice))
        .unwrap_or_default();
    for index in unsuitable {
        reasons.push(format!(
            "{} is ruled out: its chunks can be too small for a repository.",
            rows[index].name
        ));
    }
    if report.bytes() == 0 {
        reasons.push("The versions are empty, so there was nothing to measure.".to_owned());
    } else if report.versions.len() == 1 {
        reasons
            .push("One version shows nothing of what changes cost: name two or more.".to_owned());
    } else if report.bytes() < LITTLE_DATA {
        reasons.push("With so little data, chance plays a large part.".to_owned());
    }
    if report.ignored_times {
        reasons.push(
            "Nearly all files have new times from one version to the next. That was put down to \
             copying, and not counted."
                .to_owned(),
        );
    }
    let name = choice.map(|index| &rows[index].name);
    let mut command = "backup init".to_owned();
    command.extend(name.map(|name| format!(" --chunker {}", shell::quote(name))));
    command.extend(
        report
            .compression
            .map(|level| format!(" --compression {level}")),
    );
    let verdict = format!(
        "Recommended: {}",
        name.map_or("the default chunker", String::as_str)
    );
    Advice {
        ranking,
        verdict,
        reasons,
        command,
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use backup::{Savings, Trial};

    use super::*;

    /// Each row is a chunker, the megabytes that its two versions add, and its seconds.
    fn report(rows: &[(&str, [u64; 2], u64)]) -> Report {
        let row = |&(name, added, seconds): &(&str, [u64; 2], u64)| {
            let mut trial = Trial::default();
            trial.chunker = name.parse().unwrap();
            trial.storing_time = Duration::from_secs(seconds);
            for megabytes in added {
                let mut version = Savings::default();
                version.bytes = 1 << 32;
                version.after_compression = megabytes << 20;
                trial.versions.push(version);
            }
            Row::new(name.to_owned(), trial)
        };
        let (rows, versions) = (rows.iter().map(row).collect(), vec![String::new(); 2]);
        Report {
            rows,
            versions,
            compression: None,
            has_deltas: true,
            missing: 0,
            ignored_times: false,
            scratch_bytes: 0,
        }
    }

    fn advice(rows: &[(&str, [u64; 2], u64)]) -> Advice {
        advise(&report(rows))
    }

    #[test]
    fn space_decides_then_time_then_the_default() {
        let choice = |other: [u64; 2], seconds| {
            advice(&[
                ("fastcdc:avg=256K", [1000, 20], 20),
                ("bup", other, seconds),
            ])
            .ranking
            .choice
        };
        assert_eq!(choice([980, 20], 90), Some(1), "clearly smaller");
        assert_eq!(choice([1002, 15], 90), Some(1), "grows clearly less");
        assert_eq!(choice([1010, 15], 90), Some(1), "as small, and grows less");
        assert_eq!(choice([1003, 20], 10), Some(1), "as small, and quicker");
        assert_eq!(choice([997, 20], 19), Some(0), "a full tie");
        assert_eq!(choice([1020, 20], 1), Some(0), "quicker, but larger");
    }

    #[test]
    fn the_plot_shades_the_corner_of_those_that_tie() {
        let report = report(&[
            ("fastcdc:avg=256K", [1003, 20], 21),
            ("bup", [1000, 20], 20),
            ("borg", [1000, 20], 40),
            ("restic", [1100, 20], 10),
            ("mincdc", [995, 28], 10),
        ]);
        let advice = advise(&report);
        assert!(advice.text().contains("It ties with bup."));
        let plot = super::super::plots::space_against_speed(&report, &advice);
        let places = |class: &str| {
            let start = format!("class=\"{class}\" ");
            let place = |rest: &str| {
                let mut values = rest.split('"').skip(1).step_by(2);
                [(); 2].map(|()| values.next().unwrap().parse::<f64>().unwrap())
            };
            Vec::from_iter(plot.split(&start).skip(1).map(place))
        };
        let ([left, top], dots) = (places("tie")[0], places("dot"));
        let are_shaded = Vec::from_iter(dots.iter().map(|&[x, y]| x >= left && y >= top));
        assert_eq!(are_shaded, [true, true, false, false]);
        assert_eq!(
            (places("ring"), places("dot hollow").len()),
            (vec![dots[0]], 1)
        );
    }

    #[test]
    fn the_reasons_give_the_figures_and_what_init_refuses_is_ruled_out() {
        let rows = [
            ("fixed:size=64", [1, 1], 1),
            ("fastcdc:avg=256K", [100, 30], 4),
            ("bup", [90, 10], 5),
        ];
        assert_eq!(
            advice(&rows).text(),
            "Recommended: bup
- It stores 100 MiB, the least of those that suit a repository, and its snapshots take 5.00s of processor time.
- A later version adds 10.0 MiB on average.
- The default, fastcdc:avg=256K, stores 30.0% more (3.0 times as much for later versions) and takes 4.00s.
- The rule: keep the chunkers within 1% of the least stored; of those, the ones within 10% (or 0.1% of the total) of the least for later versions; and of those, the ones within 15% (or 0.25s) of the quickest. If several remain, the default wins, or else the smallest.
- fixed:size=64 is ruled out: its chunks can be too small for a repository.

backup init --chunker bup"
        );
        assert_eq!(advice(&rows[..1]).command, "backup init");
    }
}
