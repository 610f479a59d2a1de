//! Programs that the tests and the benchmark set beside the gateway.

mod client;
mod events;
mod load;
mod server;

use anyhow::{Result, bail};

fn main() -> Result<()> {
    let words: Vec<String> = std::env::args().skip(1).collect();
    match words.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["load", port, clients, units, seconds] => {
            load::run(port.parse()?, clients.parse()?, units.parse()?, seconds.parse()?)
        }
        ["serve", port] => server::run(port.parse()?),
        ["visit", url] => client::run(url, None),
        ["visit", url, user, password, name] => {
            client::run(url, Some(client::Login { user, password, name }))
        }
        _ => {
            bail!("load PORT CLIENTS UNITS SECONDS | serve PORT | visit URL [USER PASSWORD CERTIFICATE_NAME]")
        }
    }
}
