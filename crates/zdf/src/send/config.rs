//! From the settings to the state machine's configuration.

use tracing::warn;
use zdf_proto::{Link, Mode, SenderConfig};

use crate::net::SendSocket;
use crate::settings::SendSettings;

const DEFAULT_MTU: usize = 1500;

pub(super) fn sender_config(settings: &SendSettings, socket: &SendSocket) -> SenderConfig {
    let interface = socket.interface();
    let wanted = settings.mtu.map_or(DEFAULT_MTU, usize::from);
    if settings.mtu.is_some() && wanted > interface.mtu {
        warn!(
            "--mtu {wanted} is more than {interface} carries, so its own {} is used",
            interface.mtu
        );
    }
    let link = Link::new(wanted.min(interface.mtu) as u16, settings.shared.group.is_ipv6());
    let mut config = SenderConfig::new(link);
    config.unasked = settings.unasked;
    config.idle_rate = settings.idle_rate.unwrap_or(config.idle_rate);
    config.outage = settings.outage.unwrap_or_default();
    config.mode = match settings.watch {
        true => Mode::Continuous { idle_rate: config.idle_rate },
        false => Mode::Once { redundancy: settings.redundancy, receivers: settings.receivers },
    };
    config.rate = settings.rate;
    config.start_rate = interface.starting_rate();
    config.min_rate = settings.min_rate;
    config.offload = socket.uses_offload();
    config.key = settings.shared.key.clone();
    config.signing_key = settings.signing_key.clone();
    config
}
