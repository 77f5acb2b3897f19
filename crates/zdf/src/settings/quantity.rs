//! Rates, sizes, durations and shares as people type them: read right, or refused with the reason.

use std::time::Duration;

use zdf_engine::{Rate, RatePolicy};

use super::error::{BadValue, refuse};

/// About one full datagram a second. A smaller number nearly always lacks its `M`.
const MIN_RATE: f64 = 1e4;
/// Beyond any link, and small enough that arithmetic on a rate cannot overflow.
const MAX_RATE: f64 = 1e13;
/// Four exbibytes: beyond any disk, and still a TOML integer.
const MAX_SIZE: f64 = (1u64 << 62) as f64;
/// A hundred years, which can be added to any reading of the clock.
const MAX_SECONDS: f64 = 100.0 * 365.0 * 86_400.0;
/// Enough for 99.9% loss; beyond it, sending without end says the same more plainly.
const MAX_REDUNDANCY: f64 = 10_000.0;

/// Splits off the leading number, and returns it with the trimmed rest.
fn number<'a>(text: &'a str, examples: &str) -> Result<(f64, &'a str), BadValue> {
    let text = text.trim();
    if text.starts_with(['-', '−']) {
        return refuse("it cannot be negative");
    }
    let text = text.strip_prefix('+').unwrap_or(text);
    let mantissa = text.find(|c| !matches!(c, '0'..='9' | '.' | ',' | '_')).unwrap_or(text.len());
    let (digits, rest) = text.split_at(mantissa + exponent_length(&text[mantissa..]));
    let is_grouping = |(whole, after): (&str, &str)| {
        whole != "0" && (after.len() == 3 || after.contains([',', '.']) || whole.contains('.'))
    };
    if digits.split_once(',').is_some_and(is_grouping) {
        return refuse(format!(
            "the comma in {digits} could mark thousands or decimals; \
             leave out thousands separators, and write decimals with a point"
        ));
    }
    match digits.replace(',', ".").replace('_', "").parse::<f64>() {
        Ok(value) if value.is_finite() => Ok((value, rest.trim_start())),
        _ => refuse(format!("expected something like {examples}")),
    }
}

/// The length of the `e9` or `E-05` with which `text` begins, if it does.
fn exponent_length(text: &str) -> usize {
    let Some(signed) = text.strip_prefix(['e', 'E']) else { return 0 };
    let digits = signed.strip_prefix(['+', '-']).unwrap_or(signed);
    let rest = digits.trim_start_matches(|c: char| c.is_ascii_digit());
    if rest.len() == digits.len() { 0 } else { text.len() - rest.len() }
}

/// Splits `Mi` or `M` off a unit, and returns its factor with the rest.
fn prefix(unit: &str) -> (f64, &str) {
    let first = unit.chars().next().unwrap_or_default().to_ascii_lowercase();
    let Some(index) = "kmgtpe".find(first) else { return (1.0, unit) };
    let (base, rest) = match unit[1..].strip_prefix(['i', 'I']) {
        Some(rest) => (1024_u64, rest),
        None => (1000, &unit[1..]),
    };
    (base.pow(index as u32 + 1) as f64, rest)
}

pub(super) fn rate_policy(text: &str) -> Result<RatePolicy, BadValue> {
    match text.trim().to_lowercase().as_str() {
        "auto" => Ok(RatePolicy::Auto),
        "max" => Ok(RatePolicy::Max),
        word if word.starts_with(char::is_alphabetic) => {
            refuse("expected auto, max, or a rate like 500M or 20mbit")
        }
        _ => rate(text).map(RatePolicy::Fixed),
    }
}

pub(super) fn rate(text: &str) -> Result<Rate, BadValue> {
    let (value, unit) = number(text, "500M, 1.5G, 20mbit or 10MB/s")?;
    let unit: String = unit.split_whitespace().collect();
    let (factor, base) = prefix(&unit);
    let lower = base.to_lowercase();
    let amount = ["/s", "/sec", "/second", "ps"].iter().find_map(|per| lower.strip_suffix(per));
    let bits_each = match amount.unwrap_or(&lower) {
        "" | "bit" | "bits" => 1.0,
        "byte" | "bytes" => 8.0,
        // The case of a lone b tells bits from bytes only if the writer minded case.
        "b" if base.starts_with('B') && !base.ends_with('S') => 8.0,
        "b" if base == "bps" || base.starts_with('b') && !unit.starts_with(char::is_lowercase) => {
            1.0
        }
        "b" => return refuse(format!("{unit} could be bits or bytes; write Mbit/s or MB/s")),
        _ => return refuse(format!("{unit:?} is not a unit of rate; use k, M, G, Mbit/s or MB/s")),
    };
    match value * factor * bits_each {
        0.0 => refuse("nothing would be sent at a rate of zero"),
        ..MIN_RATE if unit.is_empty() => refuse(format!(
            "a bare number is bits a second, and the least is 10k; did you mean {value}M?"
        )),
        ..MIN_RATE => refuse("the least rate is 10k (10 kbit/s)"),
        bits @ ..=MAX_RATE => Ok(Rate::from_bits_per_second(bits.round() as u64)),
        _ => refuse("the greatest rate is 10T (10 Tbit/s)"),
    }
}

pub(super) fn size(text: &str) -> Result<u64, BadValue> {
    let (value, unit) = number(text, "500M, 1.5GiB or 20GB")?;
    let factor = match prefix(unit) {
        // A lone letter is binary, as it is to ls, du, dd and systemd.
        (_, "") if unit.len() == 1 => prefix(&format!("{unit}i")).0,
        (_, "b") if unit.starts_with(char::is_uppercase) => {
            return refuse(format!("{unit} means bits; write bytes with a capital B, as in 20GB"));
        }
        (factor, base) if matches!(&*base.to_lowercase(), "" | "b" | "byte" | "bytes") => factor,
        _ => return refuse(format!("{unit:?} is not a unit of size; use K, M, G, T, GiB or GB")),
    };
    match value * factor {
        ..1.0 => refuse("it must be at least one byte; leave it out for no limit"),
        bytes if factor == 1.0 && bytes.fract() != 0.0 => {
            refuse(format!("bytes come whole; did you mean {value}G?"))
        }
        bytes @ ..=MAX_SIZE => Ok(bytes.round() as u64),
        _ => refuse("the greatest size is 4EiB; leave it out for no limit"),
    }
}

pub(super) fn duration(text: &str) -> Result<Duration, BadValue> {
    let mut seconds = 0.0;
    let mut rest = text;
    let mut larger_unit = None;
    while larger_unit.is_none() || !rest.is_empty() {
        let (value, tail) = number(rest, "30s, 5min, 1.5h or 1h 30m")?;
        let (unit, tail) =
            tail.split_at(tail.find(|c: char| !c.is_alphabetic()).unwrap_or(tail.len()));
        rest = tail.trim_start();
        let each = match unit.to_lowercase().as_str() {
            "" if larger_unit.is_none() && rest.is_empty() => 1.0,
            "" => return refuse("give each number a unit, as in 1h 30m"),
            _ if unit == "M" => return refuse("M could be minutes or months; write min, or d"),
            "ms" | "msec" | "millisecond" | "milliseconds" => 1e-3,
            "s" | "sec" | "secs" | "second" | "seconds" => 1.0,
            "m" | "min" | "mins" | "minute" | "minutes" => 60.0,
            "h" | "hr" | "hrs" | "hour" | "hours" => 3600.0,
            "d" | "day" | "days" => 86_400.0,
            "w" | "week" | "weeks" => 604_800.0,
            _ => return refuse(format!("{unit:?} is not a unit of time; use ms, s, min, h or d")),
        };
        if larger_unit.replace(each).is_some_and(|larger| larger <= each) {
            return refuse("write each unit once and the largest first, as in 1h 30m");
        }
        seconds += value * each;
    }
    match seconds {
        ..1e-3 => refuse("it must be at least 1ms; leave it out for no limit"),
        ..=MAX_SECONDS => Ok(Duration::from_millis((seconds * 1e3).round() as u64)),
        _ => refuse("it must be under 100 years; leave it out for no limit"),
    }
}

/// A number from 0 to 1.
pub(super) fn share(text: &str) -> Result<f64, BadValue> {
    match number(text, "0.05 or 5%")? {
        (share @ ..=1.0, "") => Ok(share),
        (percent @ ..=100.0, "%") => Ok(percent / 100.0),
        (value @ ..=100.0, "") => refuse(format!("a share is at most 1; did you mean {value}%?")),
        _ => refuse("expected a share from 0 to 1, or from 0% to 100%"),
    }
}

fn times_over(text: &str) -> Result<f64, BadValue> {
    match number(text, "1.5 or 150%")? {
        (times, "" | "x" | "X" | "×") => Ok(times),
        (percent, "%") => Ok(percent / 100.0),
        _ => refuse("expected something like 1.5 or 150%"),
    }
}

/// Unlike a redundancy it may be below 1, since idling and requests add to it.
pub(super) fn unasked(text: &str) -> Result<f64, BadValue> {
    match times_over(text)? {
        times @ ..=MAX_REDUNDANCY => Ok(times),
        _ => refuse("the most is 10000"),
    }
}

pub(super) fn redundancy(text: &str) -> Result<f64, BadValue> {
    let times = times_over(text)?;
    match times {
        ..1.0 => refuse(format!(
            "it counts all packets, so below 1 no host could finish; for {:.0}% extra write {:.2}",
            times * 100.0,
            times + 1.0
        )),
        ..=MAX_REDUNDANCY => Ok(times),
        _ => refuse("the most is 10000; leave it out to send without end"),
    }
}

/// Exact, unlike the rate's `Display`, so that it reads back the same.
pub(super) fn write_rate(rate: Rate) -> String {
    let units = [(1_000_000_000, "G"), (1_000_000, "M"), (1_000, "k")];
    in_largest_unit(rate.bits_per_second(), &units, "") + "bit/s"
}

pub(super) fn write_duration(duration: Duration) -> String {
    let units = [(86_400_000, "d"), (3_600_000, "h"), (60_000, "min"), (1_000, "s")];
    in_largest_unit(duration.as_millis() as u64, &units, "ms")
}

fn in_largest_unit(amount: u64, units: &[(u64, &str)], smallest: &str) -> String {
    match units.iter().find(|(each, _)| amount.is_multiple_of(*each)) {
        Some((each, unit)) => format!("{} {unit}", amount / each),
        None => format!("{amount} {smallest}"),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[track_caller]
    fn assert_refused<T: std::fmt::Debug>(
        parse: fn(&str) -> Result<T, BadValue>,
        cases: &[(&str, &str)],
    ) {
        for (text, reason) in cases {
            let error = parse(text).expect_err(text).to_string();
            assert!(error.contains(reason), "{text}: {error}");
        }
    }

    #[test]
    fn rates_are_bits_a_second_unless_they_say_bytes() {
        let spellings = "100M;100m;100 Mbit/s;100mbit;100 MBit;100Mbps;100mbps;100 Mb/s;0.1G;\
                         0,1G;1e8;100_000k;100000000;12.5MB/s;12.5 MBps;12,5 Mbyte/s;100\u{a0}M";
        for text in spellings.split(';') {
            assert_eq!(rate(text).map(Rate::bits_per_second), Ok(100_000_000), "{text}");
        }
        assert_eq!(rate("1MiB/s").map(Rate::bits_per_second), Ok(8 << 20));
        assert_eq!(rate_policy(" Max"), Ok(RatePolicy::Max));
    }

    #[test]
    fn doubtful_rates_are_refused_with_the_reason() {
        let cases = [
            ("100", "did you mean 100M"),
            ("1,500M", "thousands or decimals"),
            ("1.000,5M", "thousands or decimals"),
            ("10mb/s", "bits or bytes"),
            ("10MBPS", "bits or bytes"),
            ("1 000 M", "not a unit"),
            ("10M/min", "not a unit"),
            ("100kpps", "not a unit"),
            ("-5M", "negative"),
            ("0", "zero"),
            ("NaN", "expected auto, max"),
            ("1e999", "expected something like"),
            ("99T", "greatest"),
        ];
        assert_refused(rate_policy, &cases);
    }

    #[test]
    fn sizes_are_binary_unless_they_end_in_a_plain_b() {
        for (text, bytes) in [
            ("4096", 4096),
            ("7B", 7),
            ("2k", 2048),
            ("1,5G", 3 << 29),
            ("1.5 GiB", 3 << 29),
            ("20GB", 20_000_000_000),
            ("20gb", 20_000_000_000),
            ("1E", 1 << 60),
        ] {
            assert_eq!(size(text), Ok(bytes), "{text}");
        }
        let cases = [("1Gb", "bits"), ("1.5", "whole"), ("0", "at least"), ("9E", "greatest")];
        assert_refused(size, &cases);
    }

    #[test]
    fn durations_add_up_their_parts() {
        for text in ["5400", "5400s", "90m", "90 minutes", "1.5h", "1,5 H", "1h30m", "1h 30min "] {
            assert_eq!(duration(text), Ok(Duration::from_secs(5400)), "{text}");
        }
        let cases = [
            ("1h30", "each number a unit"),
            ("1:30", "each number a unit"),
            ("1 000s", "each number a unit"),
            ("5M", "minutes or months"),
            ("1m 30m", "each unit once"),
            ("0", "at least"),
            ("1e30h", "100 years"),
            ("", "expected"),
        ];
        assert_refused(duration, &cases);
    }

    #[test]
    fn shares_and_redundancy_take_fractions_or_percentages() {
        for text in ["0.05", ".05", "0,050", "5%", "5 %", "5e-2"] {
            assert_eq!(share(text), Ok(0.05), "{text}");
        }
        for text in ["1.5", "1,5", "1.5x", "150%"] {
            assert_eq!(redundancy(text), Ok(1.5), "{text}");
        }
        assert_refused(share, &[("5", "did you mean 5%"), ("101%", "0 to 1"), ("nan", "expected")]);
        assert_refused(redundancy, &[("20%", "write 1.20"), ("inf", "expected")]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn written_values_read_back_the_same(n in 10_000..3_000_000u64, zeros in 0..7u32) {
            let n = n * 10u64.pow(zeros);
            let (bits, time) = (Rate::from_bits_per_second(n), Duration::from_millis(n));
            prop_assert_eq!(rate(&write_rate(bits)), Ok(bits));
            prop_assert_eq!(duration(&write_duration(time)), Ok(time));
        }

        #[test]
        fn any_text_is_refused_or_in_range(text in "[0-9.,_ e+-]{0,6}[kMGibBsh%/éİ ]{0,3}") {
            prop_assert!(rate(&text).ok().is_none_or(|rate| rate.bits_per_second() >= 10_000));
            prop_assert!(size(&text) != Ok(0) && duration(&text) != Ok(Duration::ZERO));
            prop_assert!(share(&text).ok().is_none_or(|share| (0.0..=1.0).contains(&share)));
            prop_assert!(redundancy(&text).ok().is_none_or(|times| times >= 1.0));
        }
    }
}
