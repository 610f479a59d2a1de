//! One budget of file descriptors for all servers, so that no server's clients can use up another's, the
//! ports' or those for writing `state_dir`.

use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::{
    config::Config,
    north::{control, opcua, web},
};

/// For the runtimes, the listeners, the logs and the files that are being written, and for the connection that
/// each server accepts before it evicts one.
const RESERVED: usize = 48;
/// A port, a timer and the claim of the port.
const RESERVED_PER_BUS: usize = 3;

/// The most connections that each server may have open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ConnectionLimits {
    pub modbus: usize,
    pub opcua: usize,
    pub web: usize,
    pub control: usize,
}

impl ConnectionLimits {
    /// Raises the process's limit on open files as far as it may, and divides it.
    pub fn allocate(config: &Config) -> Self {
        if let Ok((_, hard_limit)) = getrlimit(Resource::RLIMIT_NOFILE) {
            let _ = setrlimit(Resource::RLIMIT_NOFILE, hard_limit, hard_limit);
        }
        let file_limit =
            getrlimit(Resource::RLIMIT_NOFILE).map_or(usize::MAX, |(soft_limit, _)| soft_limit as usize);
        let demands = [
            config.modbus.as_ref().map_or(0, |modbus| modbus.max_connections),
            config.opcua.as_ref().map_or(0, |_| opcua::MAX_CONNECTIONS),
            config.web.as_ref().map_or(0, |_| web::MAX_CONNECTIONS + web::MAX_PAGES),
            control::MAX_CONNECTIONS,
        ];
        let available = file_limit.saturating_sub(RESERVED + RESERVED_PER_BUS * config.buses.len());
        let [modbus, opcua, web, control] = divide_fairly(available, demands);
        if [modbus, opcua, web, control] != demands {
            tracing::info!(
                "the limit of {file_limit} open files allows {modbus} Modbus, {opcua} OPC UA, {web} web and {control} command line connections; raise the limit `nofile` for more"
            );
        }
        Self { modbus, opcua, web, control }
    }
}

/// Equal shares of `available`, except that what a small demand leaves goes to the larger ones.
fn divide_fairly<const N: usize>(mut available: usize, demands: [usize; N]) -> [usize; N] {
    let (mut order, mut shares): ([usize; N], _) = (std::array::from_fn(|index| index), [0; N]);
    order.sort_by_key(|index| demands[*index]);
    for (served_count, index) in order.into_iter().enumerate() {
        shares[index] = demands[index].min((available / (N - served_count)).max(1));
        available = available.saturating_sub(shares[index]);
    }
    shares
}

#[cfg(test)]
mod tests {
    use super::divide_fairly;

    #[test]
    fn shares_stay_within_the_budget_and_the_demands() {
        assert_eq!(divide_fairly(200, [512, 1000, 160, 256]), [50; 4]);
        assert_eq!(divide_fairly(1000, [512, 1000, 0, 256]), [372, 372, 0, 256]);
        assert_eq!(divide_fairly(5000, [512, 1000, 160, 256]), [512, 1000, 160, 256]);
        assert_eq!(divide_fairly(0, [512, 0, 0, 256]), [1, 0, 0, 1]);
    }
}
