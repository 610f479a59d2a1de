//! open62541 as a client of the gateway. It takes the orders of `tests/e2e/clients.py`, one to a line.

use std::{
    collections::HashMap,
    fs, io,
    sync::{Arc, Mutex},
    time::Duration,
};

use anyhow::{Context, Result, bail};
use open62541::{AsyncClient, AsyncSubscription, Certificate, ClientBuilder, DataType, PrivateKey, ua};
use serde_json::{Value, json};

use crate::events::RawClient;

const SERVER: u32 = 2253;
const CONDITION_TYPE: u32 = 2782;
const ALARM_CONDITION_TYPE: u32 = 2915;
const CONDITION_REFRESH: u32 = 3875;
const ACKNOWLEDGE: u32 = 9111;

/// The certificate is in `{name}.pem` and `{name}.key.pem`, and is that of `urn:{name}`.
pub struct Login<'a> {
    pub user: &'a str,
    pub password: &'a str,
    pub name: &'a str,
}

struct Visit {
    client: AsyncClient,
    raw: RawClient,
    subscription: AsyncSubscription,
    /// The ConditionId and the last EventId of each alarm.
    alarms: Arc<Mutex<HashMap<String, (ua::NodeId, ua::Variant)>>>,
}

#[tokio::main(flavor = "current_thread")]
pub async fn run(url: &str, login: Option<Login<'_>>) -> Result<()> {
    let mut visit = None;
    while let Some(line) = tokio::task::spawn_blocking(|| io::stdin().lines().next()).await? {
        let line = line?;
        let outcome = match (&line.split(' ').collect::<Vec<_>>()[..], &visit) {
            (["connect"], _) => connect(url, login.as_ref()).await.map(|made| {
                visit = Some(made);
                Value::Null
            }),
            (["disconnect"], _) => {
                visit.take().context("not connected")?.client.disconnect().await;
                Ok(Value::Null)
            }
            (words, visit) => visit.as_ref().context("not connected")?.obey(words).await,
        };
        match outcome {
            Ok(answer) => println!("{}", json!({ "answer": answer })),
            Err(error) => println!("{}", json!({ "error": format!("{error:#}") })),
        }
    }
    Ok(())
}

async fn connect(url: &str, login: Option<&Login<'_>>) -> Result<Visit> {
    let builder = match login {
        None => ClientBuilder::default(),
        Some(Login { user, password, name }) => ClientBuilder::default_encryption(
            &Certificate::from_bytes(&fs::read(format!("{name}.pem"))?),
            &PrivateKey::from_bytes(&fs::read(format!("{name}.key.pem"))?),
        )?
        .client_description(
            ua::ApplicationDescription::init()
                .with_application_uri(&format!("urn:{name}"))
                .with_application_type(ua::ApplicationType::CLIENT),
        )
        .security_mode(ua::MessageSecurityMode::SIGNANDENCRYPT)
        .user_identity_token(&ua::UserIdentityToken::UserName(ua::UserNameIdentityToken::new(user, password)))
        .accept_all(),
    };
    // The timeout allows for a busy machine.
    let client = builder.timeout(Duration::from_secs(30)).connect(url)?;
    let (raw, client) = (RawClient::of(&client), client.into_async());
    Ok(Visit { subscription: client.create_subscription().await?, client, raw, alarms: Arc::default() })
}

impl Visit {
    async fn obey(&self, words: &[&str]) -> Result<Value> {
        let (client, id) = (&self.client, |path| ua::NodeId::string(2, path));
        match *words {
            ["browse", path] => {
                let (found, _) =
                    client.browse(&ua::BrowseDescription::default().with_node_id(&id(path))).await?;
                return Ok(found.iter().map(|each| each.browse_name().name().to_string()).collect());
            }
            ["read", path] => {
                return Ok(json!(client.read_value(&id(path)).await?.value().and_then(ua::Variant::json)));
            }
            ["write", path, number] => {
                let value = ua::Variant::scalar(ua::Int32::new(number.parse()?));
                client.write_value(&id(path), &ua::DataValue::new(value)).await?;
            }
            ["call", path, ref numbers @ ..] => {
                let double = |number: &&str| Ok(ua::Variant::scalar(ua::Double::new(number.parse()?)));
                let arguments = numbers.iter().map(double).collect::<Result<Vec<_>>>()?;
                let (object, _) = path.rsplit_once('.').context("no object")?;
                let returned = client.call_method(&id(object), &id(path), &arguments).await?;
                return Ok(json!(returned.first().and_then(ua::Variant::json)));
            }
            ["watch", path] => {
                let (mut item, path) =
                    (self.subscription.create_monitored_item(&id(path)).await?, path.to_owned());
                tokio::spawn(async move {
                    while let Some(change) = item.next().await {
                        println!(
                            "{}",
                            json!({ "path": path, "value": change.value().and_then(ua::Variant::json) })
                        );
                    }
                });
            }
            ["watch_alarms"] => self.watch_alarms()?,
            ["refresh"] => {
                let subscription = ua::UInt32::new(self.subscription.subscription_id().to_string().parse()?);
                let (object, method) = (ua::NodeId::ns0(CONDITION_TYPE), ua::NodeId::ns0(CONDITION_REFRESH));
                client.call_method(&object, &method, &[ua::Variant::scalar(subscription)]).await?;
            }
            ["acknowledge", name] => {
                let (condition, event) =
                    self.alarms.lock().unwrap().get(name).context("no such alarm")?.clone();
                let comment = ua::Variant::scalar(ua::LocalizedText::new("en", "seen")?);
                client.call_method(&condition, &ua::NodeId::ns0(ACKNOWLEDGE), &[event, comment]).await?;
            }
            _ => bail!("no such order"),
        }
        Ok(Value::Null)
    }

    fn watch_alarms(&self) -> Result<()> {
        let field = |path: &str| {
            ua::SimpleAttributeOperand::init()
                .with_type_definition_id(ua::NodeId::ns0(ALARM_CONDITION_TYPE))
                .with_browse_path(&path.split('/').map(ua::QualifiedName::ns0).collect::<Vec<_>>())
                .with_attribute_id(&ua::AttributeId::VALUE)
        };
        let condition_id = ua::SimpleAttributeOperand::init()
            .with_type_definition_id(ua::NodeId::ns0(CONDITION_TYPE))
            .with_attribute_id(&ua::AttributeId::NODEID);
        let mut fields = vec![condition_id];
        fields.extend(["EventId", "ConditionName", "ActiveState/Id", "AckedState/Id", "Retain"].map(field));
        let item = ua::MonitoredItemCreateRequest::default()
            .with_node_id(&ua::NodeId::ns0(SERVER))
            .with_attribute_id(&ua::AttributeId::EVENTNOTIFIER)
            .with_filter(&ua::EventFilter::init().with_select_clauses(&fields));
        let request = ua::CreateMonitoredItemsRequest::init()
            .with_subscription_id(self.subscription.subscription_id())
            .with_items_to_create(&[item]);
        let alarms = self.alarms.clone();
        let handler = move |fields: &[ua::Variant]| {
            let [condition, event, name, active, acked, retain] = fields else { return };
            // With no where clause, plain events come too. They have no ConditionId.
            let (Some(condition), Some(name)) = (condition.to_scalar(), name.to_scalar::<ua::String>())
            else {
                return;
            };
            alarms.lock().unwrap().insert(name.to_string(), (condition, event.clone()));
            let state = [active, acked, retain].map(ua::Variant::json);
            let event =
                format!("{:?}", event.to_scalar::<ua::ByteString>().as_ref().map(ua::ByteString::as_bytes));
            println!("{}", json!({ "alarm": name.to_string(), "event": event, "state": state }));
        };
        // SAFETY: `raw` is of `self.client`.
        unsafe { self.raw.watch(&request, Box::new(handler)) }
    }
}
