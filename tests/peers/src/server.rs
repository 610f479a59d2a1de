//! open62541 as a server to compare with. `tests/node/server.js` has the same nodes.

use anyhow::Result;
use open62541::{
    DataType, MethodCallback, MethodCallbackContext, MethodCallbackResult, MethodNode, ObjectNode, Server,
    ServerBuilder, VariableNode, ua,
};

const UINT16: u32 = 5;
const UINT32: u32 = 7;
const DOUBLE: u32 = 11;
const STRING: u32 = 12;
const ORGANIZES: u32 = 35;
const HAS_COMPONENT: u32 = 47;
const BASE_OBJECT_TYPE: u32 = 58;
const BASE_DATA_VARIABLE_TYPE: u32 = 63;
const OBJECTS_FOLDER: u32 = 85;
const SCALAR: i32 = -1;
const ANY_RANK: i32 = -2;

pub fn run(port: u16) -> Result<()> {
    let (server, runner) =
        ServerBuilder::default().server_urls(&[&format!("opc.tcp://127.0.0.1:{port}")]).build();
    add_benchmark_nodes(&server)?;
    add_comparison_nodes(&server)?;
    Ok(runner.run_until_interrupt()?)
}

/// The doubles `ns=1;s=Axes.axis0.Value` to `…axis99.Value`.
fn add_benchmark_nodes(server: &Server) -> Result<()> {
    for number in 0..100 {
        let name = format!("Axes.axis{number}.Value");
        let id = server.add_variable_node(VariableNode {
            requested_new_node_id: Some(ua::NodeId::string(1, &name)),
            parent_node_id: ua::NodeId::ns0(OBJECTS_FOLDER),
            reference_type_id: ua::NodeId::ns0(ORGANIZES),
            browse_name: ua::QualifiedName::new(1, &name),
            type_definition: ua::NodeId::ns0(BASE_DATA_VARIABLE_TYPE),
            attributes: ua::VariableAttributes::default().with_data_type(&ua::NodeId::ns0(DOUBLE)),
        })?;
        server.write_value(&id, &ua::Variant::scalar(ua::Double::new(number.into())))?;
    }
    Ok(())
}

/// An object with a node for each role in `tests/e2e/test_opcua_comparison.py`.
fn add_comparison_nodes(server: &Server) -> Result<()> {
    let object = server.add_object_node(ObjectNode {
        requested_new_node_id: Some(ua::NodeId::string(1, "Object")),
        parent_node_id: ua::NodeId::ns0(OBJECTS_FOLDER),
        reference_type_id: ua::NodeId::ns0(ORGANIZES),
        browse_name: ua::QualifiedName::new(1, "Object"),
        type_definition: ua::NodeId::ns0(BASE_OBJECT_TYPE),
        attributes: ua::ObjectAttributes::default(),
    })?;
    let zero = ua::Variant::scalar(ua::Double::new(0.0));
    let texts = ["http://opcfoundation.org/UA/", "urn:one", "urn:two"].map(ua::String::new);
    let texts = texts.into_iter().collect::<Result<Vec<_>, _>>()?;
    for (name, data_type, writable, value) in [
        ("Reading", DOUBLE, false, &zero),
        ("Setpoint", DOUBLE, true, &zero),
        ("Word", UINT16, true, &ua::Variant::scalar(ua::UInt16::new(0))),
        ("Text", STRING, false, &ua::Variant::scalar(ua::String::new("open62541")?)),
        ("Array", STRING, false, &ua::Variant::array(ua::Array::from_slice(&texts))),
    ] {
        let id = server.add_variable_node(VariableNode {
            requested_new_node_id: Some(ua::NodeId::string(1, name)),
            parent_node_id: object.clone(),
            reference_type_id: ua::NodeId::ns0(HAS_COMPONENT),
            browse_name: ua::QualifiedName::new(1, name),
            type_definition: ua::NodeId::ns0(BASE_DATA_VARIABLE_TYPE),
            attributes: ua::VariableAttributes::default()
                .with_data_type(&ua::NodeId::ns0(data_type))
                .with_value_rank(if value.is_scalar() { SCALAR } else { ANY_RANK })
                .with_access_level(
                    &ua::AccessLevelType::NONE.with_current_read(true).with_current_write(writable),
                ),
        })?;
        server.write_value(&id, value)?;
    }
    let argument = |name, data_type| -> Result<_> {
        let argument = ua::Argument::init().with_name(&ua::String::new(name)?).with_value_rank(SCALAR);
        Ok(ua::Array::from_slice(&[argument.with_data_type(&ua::NodeId::ns0(data_type))]))
    };
    let method = MethodNode {
        requested_new_node_id: Some(ua::NodeId::string(1, "Method")),
        parent_node_id: object,
        reference_type_id: ua::NodeId::ns0(HAS_COMPONENT),
        browse_name: ua::QualifiedName::new(1, "Method"),
        attributes: ua::MethodAttributes::default().with_executable(true).with_user_executable(true),
        input_arguments: argument("Position", DOUBLE)?,
        input_arguments_requested_new_node_id: None,
        output_arguments: argument("CommandId", UINT32)?,
        output_arguments_requested_new_node_id: None,
    };
    server.add_method_node(method, ReturnsOne)?;
    Ok(())
}

struct ReturnsOne;

impl MethodCallback for ReturnsOne {
    fn call(&mut self, context: &mut MethodCallbackContext) -> MethodCallbackResult {
        context.output_arguments_mut().fill(ua::Variant::scalar(ua::UInt32::new(1)));
        Ok(())
    }
}
