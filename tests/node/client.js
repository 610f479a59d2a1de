// node client.js URL FOLDER [USER PASSWORD]: node-opcua as a client of the gateway, encrypted if it has a user.
// It takes the orders of tests/e2e/clients.py, one to a line, and keeps its certificate in FOLDER.

import { createInterface } from "node:readline";
import opcua from "node-opcua";

const { AttributeIds, DataType, MessageSecurityMode, OPCUACertificateManager, OPCUAClient, SecurityPolicy, TimestampsToReturn, UserTokenType } = opcua;
const [url, rootFolder, userName, password] = process.argv.slice(2);
const security = userName && { securityMode: MessageSecurityMode.SignAndEncrypt, securityPolicy: SecurityPolicy.Basic256Sha256 };

let client, session, namespace, subscription, alarms;
const id = (path) => `ns=${namespace};s=${path}`;
const valueOf = (path) => ({ nodeId: id(path), attributeId: AttributeIds.Value });
const print = (line) => console.log(JSON.stringify(line));

function check(status) {
  if (!status.isGood()) throw new Error(status.name);
}

const orders = {
  async connect() {
    await client?.disconnect();
    const clientCertificateManager = new OPCUACertificateManager({ rootFolder, automaticallyAcceptUnknownCertificate: true });
    client = OPCUAClient.create({ applicationName: "node-opcua test", clientCertificateManager, ...security });
    await client.connect(url);
    session = await client.createSession(userName ? { type: UserTokenType.UserName, userName, password } : { type: UserTokenType.Anonymous });
    namespace = (await session.readNamespaceArray()).indexOf("urn:axisgate");
    subscription = await session.createSubscription2({ publishingEnabled: true });
  },
  async disconnect() {
    await session.close();
    await client.disconnect();
  },
  async browse(path) {
    return (await session.browse(id(path))).references.map((reference) => reference.browseName.name);
  },
  async read(path) {
    const { statusCode, value } = await session.read(valueOf(path));
    check(statusCode);
    return value.value;
  },
  async write(path, number) {
    check(await session.write({ ...valueOf(path), value: { value: { dataType: DataType.Int32, value: Number(number) } } }));
  },
  async call(path, ...numbers) {
    const inputArguments = numbers.map((number) => ({ dataType: DataType.Double, value: Number(number) }));
    const result = await session.call({ objectId: id(path.replace(/\.\w+$/, "")), methodId: id(path), inputArguments });
    check(result.statusCode);
    return result.outputArguments[0].value;
  },
  async watch(path) {
    const item = await subscription.monitor(valueOf(path), {}, TimestampsToReturn.Both);
    item.on("changed", ({ value }) => print({ path, value: value.value }));
  },
  async watch_alarms() {
    alarms = await opcua.installAlarmMonitoring(session);
    alarms.on("alarmChanged", ({ eventId, fields }) => {
      const state = [fields.activeState.id, fields.ackedState.id, fields.retain].map((field) => field.value);
      print({ alarm: fields.conditionName.value, event: eventId.toString("hex"), state });
    });
  },
  // A new alarm list fills itself by ConditionRefresh.
  async refresh() {
    await opcua.uninstallAlarmMonitoring(session);
    await orders.watch_alarms();
  },
  async acknowledge(name) {
    const alarm = alarms.alarms().find(({ fields }) => fields.conditionName.value === name);
    check(await alarm.acknowledge(session, "seen"));
  },
};

for await (const line of createInterface({ input: process.stdin })) {
  const [order, ...words] = line.split(" ");
  await orders[order](...words).then(
    (answer = null) => print({ answer }),
    (error) => print({ error: error.message }),
  );
}
process.exit(0);
