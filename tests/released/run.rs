//! Runs the released examples, which Cargo has built against today's libraries.

use std::process::Command;

fn output_of(program: &str) -> String {
    let output = Command::new(program).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn the_released_policy_example_runs() {
    assert!(output_of(env!("CARGO_BIN_EXE_released-policy")).contains(r#""policy": "openings""#));
}

#[test]
fn the_released_rule_example_runs() {
    assert!(output_of(env!("CARGO_BIN_EXE_released-rule")).contains(r#""abr": "pessimist""#));
}
