//! The built binaries on hosts in network namespaces, with loss made by nftables.
//!
//! Run as root with `cargo test --release --test lab`. Each test prints what it measures.

mod blocked;
mod cost;
mod faults;
mod fleet;
mod kernel;
mod links;
mod one_way;
mod rate;
mod repair;
mod reports;
mod resume;
mod rig;
mod routes;
mod sites;
mod streams;
mod udpcast;
mod updates;

use std::process::ExitCode;

use libtest_mimic::Arguments;
use zdf_lab::{Error, Switch};

/// Makes a trial of each function, under its path.
macro_rules! trials {
    ($($test:path),* $(,)?) => {
        vec![$(libtest_mimic::Trial::test(stringify!($test), || {
            Ok($test(&$crate::rig::Rig::new()?)?)
        })),*]
    };
}
pub(crate) use trials;

fn main() -> ExitCode {
    let mut trials = trials![
        faults::a_delay_keeps_every_datagram_in_order_at_200_megabits,
        faults::a_run_of_losses_is_exact,
        one_way::a_large_real_file_reaches_silent_hosts_at_any_loss,
        one_way::a_late_joiner_needs_a_fifth_more_than_the_file_at_most,
        one_way::a_redundancy_of_1_12_serves_16_hosts_at_5_percent_loss,
        one_way::a_redundancy_of_1_5_outlasts_the_loss_of_a_quarter_of_the_stream,
        reports::sixteen_hosts_cost_what_the_worst_one_does,
        reports::sixty_four_hosts_cost_no_more,
        reports::the_sender_ends_by_itself_though_reports_are_lost,
        reports::a_host_that_never_starts_holds_nobody_up,
        resume::a_killed_receiver_goes_on_where_it_was,
        resume::a_restarted_sender_continues_the_transfer,
        resume::two_senders_add_up,
        rate::a_fixed_rate_is_what_the_interface_measures,
        rate::auto_fills_a_bottleneck_without_flooding_it,
        links::a_transfer_survives_a_dead_link_on_either_side,
        links::an_interface_that_comes_up_late_is_used,
        links::a_file_arrives_by_every_kind_of_address,
        links::no_datagram_exceeds_a_small_mtu,
        routes::the_stream_follows_a_route_to_a_card_with_no_address,
        routes::the_stream_follows_a_route_whose_source_is_on_loopback,
        routes::a_card_with_no_address_can_be_named,
        routes::cloned_hosts_with_no_address_count_apart,
        routes::an_ipv6_route_that_nobody_chose_does_not_lead_to_a_card_with_no_address,
        routes::a_sender_with_no_address_at_all_waits_for_one,
        routes::an_interface_answers_to_its_alternative_names,
        routes::datagrams_fit_the_mtu_of_the_route_and_of_ipv6,
        blocked::a_fall_of_the_mtu_ends_the_sender_with_the_reason,
        blocked::a_stalled_queue_does_not_stop_the_watchdog_or_signals,
        blocked::a_queue_that_stalls_and_recovers_sends_each_datagram_once,
        blocked::a_sender_that_could_not_send_does_not_exit_0,
        blocked::a_sender_behind_a_stalled_queue_ends_when_its_hosts_are_done,
        udpcast::fogs_commands_restore_a_file_system_on_two_hosts,
        udpcast::clonezillas_commands_restore_a_file_system_on_two_hosts,
        udpcast::the_data_goes_where_the_sender_alone_is_told,
        udpcast::the_rate_stays_below_the_greatest_bitrate,
        udpcast::a_device_is_written_unless_it_is_too_small_or_in_use,
        kernel::a_transfer_needs_no_option_that_only_adds_speed,
        kernel::no_control_message_stops_the_sender,
        streams::a_gibibyte_passes_a_pausing_reader_in_64_mebibytes,
        streams::a_one_way_stream_survives_loss_and_an_outage_in_64_mebibytes,
        streams::a_long_gap_leaves_a_prefix_or_is_skipped_and_never_exits_0,
        fleet::daemons_keep_up_with_a_watched_folder,
    ];
    trials.extend(cost::trials());
    trials.extend(repair::trials());
    trials.extend(sites::trials());
    trials.extend(updates::trials());
    let mut arguments = Arguments::from_args();
    // Each test needs the whole machine.
    arguments.test_threads = Some(1);
    let unprivileged = matches!(Switch::new(), Err(Error::Unprivileged));
    let trials = trials
        .into_iter()
        .map(|trial| if unprivileged { trial.with_ignored_flag(true) } else { trial });
    let conclusion = libtest_mimic::run(&arguments, trials.collect());
    if unprivileged {
        eprintln!("The lab's tests did NOT run: {}.", Error::Unprivileged);
    }
    conclusion.exit_code()
}
