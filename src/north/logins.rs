//! Users and their passwords, for OPC UA and the web page alike.

use std::{
    hash::{BuildHasher, RandomState},
    net::IpAddr,
    pin::pin,
    sync::Arc,
    time::Duration,
};

use argon2::{
    Algorithm, Argon2, Block, Params, PasswordHash, PasswordHasher, Version,
    password_hash::{Output, Salt, SaltString, rand_core::OsRng},
};
use futures_util::FutureExt;
use tokio::{
    sync::Mutex,
    task::spawn_blocking,
    time::{sleep, timeout},
};

use super::{for_the_log, turns::Turns};
use crate::{
    config::{Role, User},
    plant::{Access, Gateway},
};

/// After a wrong password, that name's next try waits this long.
const PENALTY: Duration = Duration::from_secs(1);
/// A login that has not had its turn by then fails.
const LONGEST_QUEUE: Duration = Duration::from_secs(10);
const MAX_PASSWORD_BYTES: usize = 1024;

pub fn hash(password: &str) -> Result<String, String> {
    if !(1..=MAX_PASSWORD_BYTES).contains(&password.len()) {
        return Err(format!("a password has 1 to {MAX_PASSWORD_BYTES} bytes"));
    }
    let salt = SaltString::generate(&mut OsRng);
    Argon2::default()
        .hash_password(password.as_bytes(), &salt)
        .map(|hash| hash.to_string())
        .map_err(|error| error.to_string())
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LoginError {
    Wrong,
    /// It has not had its turn, so nothing is known of the password.
    Busy,
}

/// A name, known or not, by its keyed hash. All are treated alike, so that no wait tells which exist.
type NameHash = u64;

/// A login passes the three queues in this order. So an address has at most one place in the queue of a
/// name and one in the worker's, but for a further one for each name that another address tries too.
pub struct Logins {
    gateway: Arc<Gateway>,
    hasher: RandomState,
    by_address_and_name: Turns<(IpAddr, NameHash)>,
    by_address: Turns<IpAddr>,
    by_name: Turns<NameHash>,
    /// One piece of work at a time: a check takes tens of megabytes.
    worker: Arc<Mutex<()>>,
}

impl Logins {
    pub fn new(gateway: Arc<Gateway>) -> Arc<Self> {
        let (hasher, by_address_and_name, by_address, by_name, worker) = Default::default();
        Arc::new(Self { gateway, hasher, by_address_and_name, by_address, by_name, worker })
    }

    /// Does a login's slow arithmetic on another thread, so that no stop waits for it. None if it gets no turn.
    pub async fn compute<T: Send + 'static>(
        &self,
        address: IpAddr,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Option<T> {
        let turns = async { (self.by_address.wait(address).await, self.worker.clone().lock_owned().await) };
        let turns = timeout(LONGEST_QUEUE, turns).await.ok()?;
        spawn_blocking(move || (work(), drop(turns)).0).await.ok()
    }

    pub async fn check(
        &self,
        server: &str,
        address: IpAddr,
        name: &str,
        password: &str,
    ) -> Result<User, LoginError> {
        self.verify(address, name, password).await.inspect_err(|error| {
            let (what, cause) = match error {
                LoginError::Wrong => {
                    ("log in", "the name or password is wrong; `axisgate user` makes a [user] entry")
                }
                LoginError::Busy => (
                    "log in for now",
                    "too many passwords are being tried for that name, or from that address",
                ),
            };
            let who = format!("{server} user \"{}\"", for_the_log(name));
            self.gateway.deny(Access::LogIn, &who, what, || format!("{cause} (it is at {address})"));
        })
    }

    async fn verify(&self, address: IpAddr, name: &str, password: &str) -> Result<User, LoginError> {
        let config = self.gateway.latest_config();
        let users = &config.users;
        let user = users.iter().find(|user| user.name == name).cloned();
        // An unknown name costs the same time.
        let hash = user.as_ref().or(users.first()).ok_or(LoginError::Wrong)?.password_hash.clone();
        let (name, password) = (self.hasher.hash_one(name), password.to_owned());
        let turns = async {
            let own = self.by_address_and_name.wait((address, name)).await;
            let mut of_address = Some(self.by_address.wait(address).await);
            let mut name_turn = pin!(self.by_name.wait(name));
            let of_name = match name_turn.as_mut().now_or_never() {
                Some(turn) => turn,
                None => {
                    // Another's penalty must not hold up the other logins from this address.
                    of_address = None;
                    name_turn.await
                }
            };
            ((own, of_name), (of_address, self.worker.clone().lock_owned().await))
        };
        let (until_answered, until_checked) =
            timeout(LONGEST_QUEUE, turns).await.or(Err(LoginError::Busy))?;
        // As a task of its own it runs to its end, penalty and all, even if the client hangs up.
        let checked = tokio::spawn(async move {
            let fits = spawn_blocking(move || fits(&password, &hash)).await.unwrap_or(false);
            drop(until_checked);
            let user = user.filter(|_| fits);
            if user.is_none() {
                sleep(PENALTY).await;
            }
            drop(until_answered);
            user
        });
        // The file may have been reloaded meanwhile.
        let user = checked
            .await
            .ok()
            .flatten()
            .map(|user| User { role: self.gateway.latest_config().role_of(&user), ..user });
        user.filter(|user| user.role != Role::None).ok_or(LoginError::Wrong)
    }
}

fn fits(password: &str, hash: &str) -> bool {
    let Ok(hash) = PasswordHash::new(hash) else { return false };
    // Outputs are compared in constant time.
    password.len() <= MAX_PASSWORD_BYTES && hash.hash.is_some() && hashed_like(&hash, password) == hash.hash
}

/// As the crate's own check does it, but in memory that goes back to the system afterwards.
fn hashed_like(hash: &PasswordHash<'_>, password: &str) -> Option<Output> {
    /// glibc keeps a freed buffer of up to 32 MiB for each thread. What is never touched costs nothing.
    const UNMAPPED_WHEN_FREED: usize = 33 << 20;
    let params = Params::try_from(hash).ok()?;
    let mut memory = Vec::with_capacity(params.block_count().max(UNMAPPED_WHEN_FREED / Block::SIZE));
    memory.resize(params.block_count(), Block::default());
    let version = hash.version.map_or(Ok(Version::default()), Version::try_from).ok()?;
    let argon2 = Argon2::new(Algorithm::try_from(hash.algorithm).ok()?, version, params);
    let mut salt = [0; Salt::MAX_LENGTH];
    let salt = hash.salt?.decode_b64(&mut salt).ok()?;
    let fill =
        |out: &mut [u8]| Ok(argon2.hash_password_into_with_memory(password.as_bytes(), salt, out, memory)?);
    Output::init_with(hash.hash?.len(), fill).ok()
}

/// The key that would let a client do what needs `role`.
pub fn remedy(server: &str, user: Option<&str>, role: Role) -> String {
    let role = role.name();
    match user {
        Some(user) => format!("to allow it, set `role = \"{role}\"` in [user.{user}]"),
        None => format!("to allow it, log in, or set `anonymous = \"{role}\"` in [{server}]"),
    }
}
