//! The flags of `prune` that a profile can hold too.

use std::time::Duration;

use backup::{Filter, PruneOptions, Retention};
use jiff::tz::TimeZone;
use jiff::{Span, Timestamp, ZonedDateTime};

use crate::settings::values;

#[derive(clap::Args)]
#[group(id = "prune")]
pub struct Flags {
    /// Keep the N newest snapshots of each series; N may be 'all' in every rule
    #[arg(long, value_name = "N", value_parser = values::count, allow_negative_numbers = true)]
    keep_last: Option<u32>,
    /// Keep the newest of each of the last N hours that have one
    #[arg(long, value_name = "N", value_parser = values::count, allow_negative_numbers = true)]
    keep_hourly: Option<u32>,
    /// The same for days
    #[arg(long, value_name = "N", value_parser = values::count, allow_negative_numbers = true)]
    keep_daily: Option<u32>,
    /// The same for weeks, which start on Monday
    #[arg(long, value_name = "N", value_parser = values::count, allow_negative_numbers = true)]
    keep_weekly: Option<u32>,
    /// The same for months
    #[arg(long, value_name = "N", value_parser = values::count, allow_negative_numbers = true)]
    keep_monthly: Option<u32>,
    /// The same for years
    #[arg(long, value_name = "N", value_parser = values::count, allow_negative_numbers = true)]
    keep_yearly: Option<u32>,
    /// Keep everything this close to the series' newest snapshot, such as 30d or 1y6m
    #[arg(long, value_name = "DURATION", value_parser = values::retention_period)]
    keep_within: Option<Span>,
    /// Keep snapshots with this tag
    #[arg(long, value_name = "TAG", value_parser = values::label)]
    keep_tag: Vec<String>,
    /// Also keep each series' first snapshot
    #[arg(long)]
    keep_oldest: bool,
    /// Also remove the oldest snapshots until the repository fits in this size
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    max_size: Option<u64>,
    /// How much unused space may stay, to save repacking [default: 5]
    #[arg(long, value_name = "PERCENT", value_parser = values::percent)]
    max_unused: Option<f64>,
    #[command(flatten)]
    pub guards: Guards,
}

/// The flags that only make a prune more careful. Those of the config file apply to a typed prune
/// too.
#[derive(clap::Args)]
pub struct Guards {
    /// Keep what reached the storage this recently, such as 14d, and let it count for no rule
    #[arg(long, value_name = "DURATION", value_parser = length_of_time)]
    probation: Option<Duration>,
    /// How long a retired pack waits before it is deleted [default: 15min where listings may lag,
    /// otherwise 0]
    #[arg(long, value_name = "DURATION", value_parser = length_of_time)]
    settle: Option<Duration>,
}

impl Guards {
    /// Takes from `other` what is not given here.
    pub fn fall_back_on(&mut self, other: Self) {
        self.probation = self.probation.or(other.probation);
        self.settle = self.settle.or(other.settle);
    }
}

/// A duration that may be zero. Months and years are counted back from now.
fn length_of_time(text: &str) -> Result<Duration, String> {
    let is_zero = text
        .trim()
        .trim_end_matches(char::is_alphabetic)
        .trim()
        .parse()
        == Ok(0_u8);
    if is_zero {
        return Ok(Duration::ZERO);
    }
    let now = Timestamp::now().to_zoned_datetime(TimeZone::UTC);
    let then = now
        .checked_sub(values::duration(text)?.abs())
        .map_err(|_| "it is too long".to_owned())?;
    Ok(now
        .timestamp()
        .duration_since(then.timestamp())
        .unsigned_abs())
}

impl Flags {
    /// Options that apply the rules, now and in the local time zone, to what `filter` allows.
    pub fn options(&self, filter: Filter) -> PruneOptions {
        let mut options = PruneOptions::new(ZonedDateTime::now());
        options.retention = self.retention();
        options.filter = filter;
        options.max_size = self.max_size;
        options.max_unused = self.max_unused.unwrap_or(options.max_unused);
        options.probation = self.guards.probation.unwrap_or_default();
        options.settle = self.guards.settle;
        options
    }

    fn retention(&self) -> Retention {
        let mut rules = Retention::default();
        rules.last = self.keep_last;
        rules.hourly = self.keep_hourly;
        rules.daily = self.keep_daily;
        rules.weekly = self.keep_weekly;
        rules.monthly = self.keep_monthly;
        rules.yearly = self.keep_yearly;
        rules.within = self.keep_within;
        rules.tags = self.keep_tag.clone();
        rules.oldest = self.keep_oldest;
        rules
    }

    /// Whether any flag is given that asks for a prune. The others only make one more careful.
    pub fn any(&self) -> bool {
        !self.retention().is_empty() || self.max_size.is_some() || self.max_unused.is_some()
    }

    /// Whether any flag is given that takes a number.
    pub fn has_number(&self) -> bool {
        self.any() || self.guards.probation.is_some() || self.guards.settle.is_some()
    }
}
