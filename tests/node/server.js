// node server.js PORT FOLDER: node-opcua as a server to compare with. tests/peers has the same nodes.

import opcua from "node-opcua";

const { DataType, OPCUACertificateManager, OPCUAServer, StatusCodes, VariantArrayType } = opcua;
const [port, rootFolder] = process.argv.slice(2);

const manager = () => new OPCUACertificateManager({ rootFolder });
const server = new OPCUAServer({ host: "127.0.0.1", hostname: "127.0.0.1", port: Number(port), serverCertificateManager: manager(), userCertificateManager: manager() });
await server.initialize();
const space = server.engine.addressSpace;
const own = space.getOwnNamespace();

// For the benchmark.
for (let number = 0; number < 100; number++) {
  const name = `Axes.axis${number}.Value`;
  const variable = own.addVariable({ organizedBy: space.rootFolder.objects, nodeId: `s=${name}`, browseName: name, dataType: "Double" });
  variable.setValueFromSource({ dataType: DataType.Double, value: number });
}

// A node for each role in tests/e2e/test_opcua_comparison.py.
const object = own.addObject({ organizedBy: space.rootFolder.objects, nodeId: "s=Object", browseName: "Object" });
for (const [name, dataType, accessLevel, value = 0] of [
  ["Reading", "Double", "CurrentRead"],
  ["Setpoint", "Double", "CurrentRead | CurrentWrite"],
  ["Word", "UInt16", "CurrentRead | CurrentWrite"],
  ["Text", "String", "CurrentRead", "node-opcua"],
  ["Array", "String", "CurrentRead", ["http://opcfoundation.org/UA/", "urn:one", "urn:two"]],
]) {
  const [valueRank, arrayType] = Array.isArray(value) ? [1, VariantArrayType.Array] : [-1, VariantArrayType.Scalar];
  const variable = own.addVariable({ componentOf: object, nodeId: `s=${name}`, browseName: name, dataType, valueRank, accessLevel, userAccessLevel: accessLevel });
  variable.setValueFromSource({ dataType, arrayType, value });
}
const method = own.addMethod(object, {
  nodeId: "s=Method",
  browseName: "Method",
  inputArguments: [{ name: "Position", dataType: DataType.Double }],
  outputArguments: [{ name: "CommandId", dataType: DataType.UInt32 }],
});
method.bindMethod((_inputs, _context, done) => done(null, { statusCode: StatusCodes.Good, outputArguments: [{ dataType: DataType.UInt32, value: 1 }] }));

await server.start();
