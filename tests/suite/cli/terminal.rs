//! Prompts, colour and progress, on a real pseudo-terminal made by util-linux's `script`.

use std::io::{Read, Write};
use std::process::Stdio;

use super::sandbox::{Exits, PROGRAM, Sandbox};
use crate::support::skip::programs_or_skip;

/// Runs a shell command in which `$BACKUP` is the program, answers each prompt, and gives all that
/// was shown.
fn on_terminal(home: &Sandbox, script: &str, dialogue: &[(&str, &str)]) -> Option<String> {
    if !programs_or_skip(&["script"]) {
        return None;
    }
    let mut command = home.program("script");
    command
        .args(["-qec", script, "/dev/null"])
        .env("BACKUP", PROGRAM)
        .env("TERM", "xterm");
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let (mut keyboard, mut screen) = (child.stdin.take().unwrap(), child.stdout.take().unwrap());
    let mut shown = Vec::new();
    for (prompt, answer) in dialogue {
        while !shown.ends_with(prompt.as_bytes()) {
            let mut byte = [0];
            assert_eq!(
                screen.read(&mut byte).unwrap(),
                1,
                "{}",
                shown.escape_ascii()
            );
            shown.extend(byte);
        }
        keyboard.write_all(answer.as_bytes()).unwrap();
    }
    screen.read_to_end(&mut shown).unwrap();
    child.wait().unwrap();
    Some(String::from_utf8(shown).unwrap())
}

#[test]
fn a_new_password_is_asked_for_twice_and_never_shown() {
    let home = Sandbox::new();
    let init = |again| {
        on_terminal(
            &home,
            "$BACKUP init --encrypt",
            &[("password: ", "hunter2\n"), ("again: ", again)],
        )
    };
    let Some(shown) = init("hunter3\n") else {
        return;
    };
    assert!(shown.contains("the two passwords differ"), "{shown}");
    let shown = init("hunter2\n").unwrap();
    assert!(
        shown.contains("Created an encrypted") && !shown.contains("hunter"),
        "{shown}"
    );
    on_terminal(
        &home,
        "echo piped | $BACKUP snapshot --stdin x",
        &[("repo: ", "hunter2\n")],
    );
    assert_eq!(
        home.command("cat latest:x")
            .env("BACKUP_PASSWORD", "hunter2")
            .exits(0)
            .stdout,
        "piped\n"
    );
}

#[test]
fn ctrl_c_at_a_prompt_gives_the_terminal_its_echo_back() {
    let script = "trap : INT; $BACKUP init --encrypt; echo code $?; stty -a";
    let Some(shown) = on_terminal(&Sandbox::new(), script, &[("password: ", "\x03")]) else {
        return;
    };
    assert!(
        shown.contains("code 130") && shown.contains(" echo "),
        "{shown}"
    );
}

#[test]
fn colour_and_progress_appear_unless_turned_off() {
    let home = Sandbox::new();
    let Some(shown) = on_terminal(&home, "$BACKUP list", &[]) else {
        return;
    };
    assert!(shown.contains("\x1b[31m"), "{shown}");
    assert!(
        on_terminal(&home, "NO_COLOR=1 $BACKUP list", &[])
            .unwrap()
            .starts_with("error: ")
    );
    // The command goes on only once the bar has been seen.
    let script = "stty cols 80; $BACKUP snapshot --command 'slow=head -n 1 /dev/tty'";
    assert!(
        on_terminal(&home, script, &[("Reading", "seen\n")])
            .unwrap()
            .contains("Saved snapshot")
    );
    assert_eq!(
        on_terminal(&home, "$BACKUP -q snapshot data", &[]).unwrap(),
        ""
    );
}
