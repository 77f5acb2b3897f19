//! `zdf-sim codec`, `zdf-sim repair` and `zdf-sim search`, as a script sees them.

use std::process::Command;

use serde_json::Value;

/// The standard output of a run that succeeds, or the standard error of one that does not.
fn sim(line: &str) -> Result<String, String> {
    let output =
        Command::new(env!("CARGO_BIN_EXE_zdf-sim")).args(line.split(' ')).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

#[test]
fn json_has_the_overhead_and_each_codec_s_speeds() {
    let text = sim("codec --k 100 --trials 50 --rounds 2 --json").unwrap();
    let json: Value = serde_json::from_str(&text).unwrap();
    assert_eq!(json["k"], 100);
    let [mean, p999] = ["overhead_mean", "overhead_p999"].map(|key| json[key].as_f64().unwrap());
    assert!(0.0 < mean && mean < p999 && p999 < 0.5, "{text}");
    for job in ["encode", "decode"] {
        for codec in ["zdf", "raptorq", "reed_solomon_simd"] {
            assert!(json[job][codec].as_f64() > Some(0.0), "{text}");
        }
    }
}

#[test]
fn json_has_a_repair_row_for_each_loss() {
    for k in [1, 2, 300] {
        let text = sim(&format!("codec --k {k} --trials 50 --rounds 9 --json")).unwrap();
        let json: Value = serde_json::from_str(&text).unwrap();
        let rows = json["repair"].as_array().unwrap();
        assert!(rows.iter().map(|row| row["loss"].as_f64().unwrap()).eq([0.01, 0.05, 0.2]));
        for row in rows {
            assert!((0.0..0.03).contains(&row["overhead_mean"].as_f64().unwrap()), "{text}");
            for codec in ["zdf", "raptorq", "reed_solomon_simd"] {
                assert!(row["encode"][codec].as_f64() > Some(0.0), "{text}");
                assert!(row["decode"][codec].as_f64() > Some(0.0), "{text}");
            }
        }
    }
}

#[test]
fn a_sweep_needs_fewer_packets_than_the_sampler_on_a_clean_link() {
    let mean = |flags| {
        let text = sim(&format!("codec --k 500 --trials 50 --rounds 0 --json{flags}")).unwrap();
        serde_json::from_str::<Value>(&text).unwrap()["overhead_mean"].as_f64().unwrap()
    };
    assert!(mean(" --sweep 0") < mean(""));
}

#[test]
fn sixteen_hosts_cost_little_more_than_their_loss() {
    for loss in [0.05, 0.2] {
        let text = sim(&format!("repair --hosts 16 --loss {loss} --trials 10")).unwrap();
        let row = text.lines().find(|line| line.contains("wire / source")).unwrap();
        let mean: f64 = row.split_whitespace().nth_back(2).unwrap().parse().unwrap();
        assert!((1.048..1.072).contains(&mean), "{text}");
    }
}

#[test]
fn impossible_sizes_are_refused_by_name() {
    assert!(sim("codec --k 0").unwrap_err().contains("source packets, not 0"));
    assert!(sim("codec --packet-bytes 1400").unwrap_err().contains("multiple of 32"));
    assert!(sim("repair --loss 1").unwrap_err().contains("from 0 to 0.95"));
    assert!(sim("search --k 99999").unwrap_err().contains("source packets, not 99999"));
}

#[test]
fn a_search_is_repeatable_and_follows_its_prices() {
    let search =
        |price| sim(&format!("search --k 64 --generations 6 --xor-price {price}")).unwrap();
    let [thrifty, fast] = [0, 1].map(search);
    assert_eq!(search(0), thrifty);

    let result = |text: &str, column| -> f64 {
        text.lines().last().unwrap().split_whitespace().nth(column).unwrap().parse().unwrap()
    };
    let (wire, xors) = (0, 2);
    assert!(result(&thrifty, wire) < result(&fast, wire), "{thrifty}{fast}");
    assert!(result(&fast, xors) < result(&thrifty, xors), "{thrifty}{fast}");
}
