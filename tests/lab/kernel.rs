//! Kernels that offer less, imitated by `lesser_kernel.c`.

use std::process::Command;

use zdf_lab::{Result, verify_copy};

use crate::rig::{MIB, PATIENCE, Rig, binary};

/// Builds the library with one of its faults, and returns a maker of commands that run with it.
fn lesser_kernel(rig: &Rig, fault: &str) -> Result<impl Fn(&str, &str) -> Command> {
    let library = rig.scratch.path().join("lesser_kernel.so");
    let build = format!("cc -shared -fPIC -D{fault} -o {} -x c - -ldl", library.display());
    rig.origin.run(&build, include_str!("lesser_kernel.c"))?;
    Ok(move |name: &str, flags: &str| {
        let mut command = Command::new("env");
        command.arg(format!("LD_PRELOAD={}", library.display()));
        command.arg(binary(name)).arg("--json").args(flags.split_whitespace());
        command
    })
}

pub fn a_transfer_needs_no_option_that_only_adds_speed(rig: &Rig) -> Result {
    let (file, host) = (rig.file(MIB)?, rig.switch.host()?);
    let lesser = lesser_kernel(rig, "FEW_OPTIONS")?;
    for group in ["239.255.90.70", "[ff15::9070]", &host.ipv4().to_string()] {
        let folder = rig.scratch.folder()?;
        let receiver =
            host.spawn(lesser("zdf-recv", &format!("--group {group} -o")).arg(&folder))?;
        let flags = format!("--group {group} --rate 20M --receivers 1");
        rig.origin.spawn(lesser("zdf-send", &flags).arg(&file))?.exits_with(0, PATIENCE)?;
        receiver.exits_with(0, PATIENCE)?;
        verify_copy(&file, &folder)?;
    }
    Ok(())
}

pub fn no_control_message_stops_the_sender(rig: &Rig) -> Result {
    let (file, host) = (rig.file(MIB)?, rig.switch.host()?);
    let lesser = lesser_kernel(rig, "BAD_LENGTHS")?;
    for group in [host.ipv4().to_string(), format!("[{}]", host.ipv6())] {
        let flags = format!("--group {group} --rate 20M --receivers 1");
        let sender = rig.origin.spawn(lesser("zdf-send", &flags).arg(&file))?;
        sender.line("nothing listens", PATIENCE)?;
        rig.receive(&host, &format!("--group {group}"))?.delivers(&file)?;
        sender.exits_with(0, PATIENCE)?;
    }
    Ok(())
}
