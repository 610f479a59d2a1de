//! An EventFilter (OPC 10000-4, 7.22.3): which events an item takes, and which of their fields.

use std::{borrow::Cow, cmp::Ordering};

use opcua_types::{
    AttributeId, ContentFilterElementResult, ContentFilterResult, EventFilterResult, FilterOperator,
    NodeClass, ObjectId, ObjectTypeId, StatusCode, Variant,
};

use super::operators::{self, order, text, truth};
use crate::north::opcua::{
    attributes::IndexRange,
    encoding::{self, Id, Reader, Result, Structure, Writer},
    events::Event,
    limits,
    space::{NodeIndex, Space},
};

/// Of the quota of filter terms. The first bounds the number of event queues, at 5000.
const LEAST_COST: usize = 100;
const COST_OF_LIKE: usize = 500;
/// No field's path is longer.
const MAX_PATH_BYTES: usize = 64;

/// A SimpleAttributeOperand (7.7.4.5).
struct Selection {
    /// Events of other types do not have it. `None` is BaseEventType.
    of_type: Option<NodeIndex>,
    /// `None` is the condition's id.
    path: Option<Box<str>>,
    range: Option<Box<IndexRange>>,
}

impl Selection {
    /// The inner `None` is a field that no event has.
    fn read(reader: &mut Reader<'_>, space: &Space) -> Result<Result<Option<Self>>> {
        let (kind, names) =
            (reader.id()?, reader.list(limits::PATH_LENGTH, |each| each.u16().and_then(|_| each.text()))?);
        let (attribute, range) = (reader.u32()?, reader.bytes()?);
        Ok(Self::new(space, kind, &names, attribute, range))
    }

    /// Names count without their namespaces: clients often give 0 for ours, and no two fields share a name.
    fn new(
        space: &Space,
        kind: Id<'_>,
        names: &[&str],
        attribute: u32,
        range: &[u8],
    ) -> Result<Option<Self>> {
        let base = space.lookup(ObjectTypeId::BaseEventType);
        let kind =
            if kind == Id::NULL { base } else { space.find(kind) }.ok_or(StatusCode::BadNodeIdUnknown)?;
        if space[kind].class != NodeClass::ObjectType || !base.is_some_and(|base| space.is_a(kind, base)) {
            return Err(StatusCode::BadTypeDefinitionInvalid);
        }
        let attribute = AttributeId::from_u32(attribute).map_err(|_| StatusCode::BadAttributeIdInvalid)?;
        let (of_type, range) = (Some(kind).filter(|kind| Some(*kind) != base), IndexRange::parse(range)?);
        if names.contains(&"") {
            return Err(StatusCode::BadBrowseNameInvalid);
        }
        let declares = |kind| names.iter().try_fold(kind, |node, name| space.member(node, name)).is_some();
        if of_type.is_some() && !space.lineage(kind).any(declares) {
            return Err(StatusCode::BadNodeIdUnknown);
        }
        let path = names.join("/");
        Ok(match attribute {
            AttributeId::NodeId if names.is_empty() => Some(Self { of_type, path: None, range }),
            AttributeId::Value if path.len() <= MAX_PATH_BYTES => {
                Some(Self { of_type, path: Some(path.into()), range })
            }
            _ => None,
        })
    }

    fn of<'a>(&self, event: &Seen<'a>) -> Cow<'a, Variant> {
        let value = match &self.path {
            // What has no axis is the server's own, and clients must be able to tell what it is.
            _ if event.event.axis.is_some() && self.of_type.is_some_and(|kind| !event.is_of(kind)) => None,
            Some(path) => event.event.field(path),
            None => Some(&event.event.condition),
        };
        match (value, &self.range) {
            (Some(value), None) => Cow::Borrowed(value),
            (Some(value), Some(range)) => Cow::Owned(range.of(value).unwrap_or_default()),
            (None, _) => Cow::default(),
        }
    }
}

/// An event, with its type looked up.
struct Seen<'a> {
    event: &'a Event,
    kind: Option<NodeIndex>,
    space: &'a Space,
}

impl<'a> Seen<'a> {
    fn new(event: &'a Event, space: &'a Space) -> Self {
        Self { event, kind: space.find((&event.type_id).into()), space }
    }

    fn is_of(&self, base: NodeIndex) -> bool {
        self.kind.is_some_and(|kind| self.space.is_a(kind, base))
    }
}

enum Operand {
    Element(usize),
    Literal(Variant),
    Field(Selection),
}

impl Operand {
    /// `later`: the elements that it may refer to. None refers back, so there is no circle (7.7.4.2).
    fn read(structure: Structure<'_>, later: &std::ops::Range<usize>, space: &Space) -> Result<Self> {
        if let Some(mut body) = structure.open(ObjectId::ElementOperand_Encoding_DefaultBinary) {
            let index = Some(body.u32()? as usize).filter(|index| later.contains(index));
            index.map(Self::Element).ok_or(StatusCode::BadFilterElementInvalid)
        } else if let Some(mut body) = structure.open(ObjectId::LiteralOperand_Encoding_DefaultBinary) {
            let value = (body.rest().len() <= limits::LITERAL_BYTES).then(|| body.variant()).transpose()?;
            let value = value.filter(|value| !value.is_array());
            value.map(Self::Literal).ok_or(StatusCode::BadFilterLiteralInvalid)
        } else if let Some(mut body) = structure.open(ObjectId::SimpleAttributeOperand_Encoding_DefaultBinary)
        {
            Ok(Selection::read(&mut body, space)??.map_or(Self::Literal(Variant::Empty), Self::Field))
        } else {
            Err(StatusCode::BadFilterOperandInvalid)
        }
    }
}

struct Element {
    operator: FilterOperator,
    operands: Vec<Operand>,
}

impl Element {
    fn new(
        operator: Result<FilterOperator>,
        operands: Vec<Result<Operand>>,
    ) -> std::result::Result<Self, ContentFilterElementResult> {
        use FilterOperator as Is;
        let refused = |status_code| ContentFilterElementResult { status_code, ..Default::default() };
        let operator = operator.map_err(|_| refused(StatusCode::BadFilterOperatorInvalid))?;
        let counts = match operator {
            Is::InView | Is::RelatedTo => return Err(refused(StatusCode::BadFilterOperatorUnsupported)),
            Is::IsNull | Is::Not | Is::OfType => 1..=1,
            Is::Between => 3..=3,
            Is::InList => 2..=usize::MAX,
            _ => 2..=2,
        };
        if !counts.contains(&operands.len()) {
            return Err(refused(StatusCode::BadFilterOperandCountMismatch));
        }
        let status = |(place, operand): (usize, &Result<Operand>)| match (operator, place, operand) {
            (.., Err(status)) => *status,
            (Is::OfType, _, Ok(Operand::Literal(Variant::NodeId(_)))) => StatusCode::Good,
            (Is::Like, 1, Ok(Operand::Literal(pattern))) if text(pattern).is_some_and(is_pattern) => {
                StatusCode::Good
            }
            (Is::OfType, ..) | (Is::Like, 1, _) => StatusCode::BadFilterOperandInvalid,
            _ => StatusCode::Good,
        };
        let statuses: Vec<_> = operands.iter().enumerate().map(status).collect();
        if statuses.iter().any(StatusCode::is_bad) {
            return Err(ContentFilterElementResult {
                operand_status_codes: Some(statuses),
                ..refused(StatusCode::BadFilterOperandInvalid)
            });
        }
        Ok(Self { operator, operands: operands.into_iter().flatten().collect() })
    }

    /// `results`: of the elements after it.
    fn evaluate(&self, event: &Seen<'_>, results: &[Variant]) -> Option<Variant> {
        use FilterOperator as Is;
        let value = |operand| match operand {
            &Operand::Element(index) => Cow::Borrowed(&results[index]),
            Operand::Literal(value) => Cow::Borrowed(value),
            Operand::Field(selection) => selection.of(event),
        };
        let values: Vec<Cow<'_, Variant>> = self.operands.iter().map(value).collect();
        let holds =
            |other: usize, test: fn(Ordering) -> bool| order(&values[0], &values[other]).is_some_and(test);
        let is_true = match self.operator {
            Is::IsNull => values[0].is_empty(),
            Is::And | Is::Or => {
                let (settles, both) = (self.operator == Is::Or, [truth(&values[0]), truth(&values[1])]);
                if both.contains(&Some(settles)) { settles } else { both[0].and(both[1])? }
            }
            Is::InList if !values[0].is_empty() => {
                values[1..].iter().any(|each| operators::equals(&values[0], each))
            }
            _ if values.iter().any(|value| value.is_empty()) => return None,
            Is::Equals => operators::equals(&values[0], &values[1]),
            Is::GreaterThan => holds(1, Ordering::is_gt),
            Is::LessThan => holds(1, Ordering::is_lt),
            Is::GreaterThanOrEqual => holds(1, Ordering::is_ge),
            Is::LessThanOrEqual => holds(1, Ordering::is_le),
            Is::Between => holds(1, Ordering::is_ge) && holds(2, Ordering::is_le),
            Is::Not => !truth(&values[0])?,
            Is::Like => {
                text(&values[0]).and_then(|own| operators::like(own, text(&values[1])?)).unwrap_or(false)
            }
            Is::OfType => match &*values[0] {
                Variant::NodeId(id) => event.space.find((&**id).into()).is_some_and(|kind| event.is_of(kind)),
                _ => false,
            },
            Is::Cast => return operators::cast(&values[0], &values[1]),
            Is::BitwiseAnd => {
                return Some(operators::bitwise(&values[0], &values[1], |left, right| left & right));
            }
            Is::BitwiseOr => {
                return Some(operators::bitwise(&values[0], &values[1], |left, right| left | right));
            }
            Is::InList | Is::InView | Is::RelatedTo => return None,
        };
        Some(is_true.into())
    }
}

fn is_pattern(pattern: &str) -> bool {
    pattern.chars().count() <= limits::PATTERN_CHARACTERS && operators::like("", pattern).is_some()
}

pub struct Filter {
    /// `None` always gives a null, which keeps the others in their places.
    selections: Vec<Option<Selection>>,
    elements: Vec<Element>,
}

impl Filter {
    /// The filter, and what is wrong with its parts, if anything is.
    pub fn read(body: &mut Reader<'_>, space: &Space) -> Result<(Result<Self>, Option<EventFilterResult>)> {
        let selections = body.list(limits::SELECT_CLAUSES, |each| Selection::read(each, space))?;
        let mut operands_left = limits::WHERE_OPERANDS;
        let elements = body.list(limits::WHERE_ELEMENTS, |each| {
            let operator = Reader::new(each.take(4)?).get::<FilterOperator>();
            let operands = each.list(operands_left, Reader::structure)?;
            operands_left -= operands.len();
            Ok((operator, operands))
        })?;
        let count = elements.len();
        let element = |(place, (operator, operands)): (usize, (_, Vec<_>))| {
            let later = place + 1..count;
            Element::new(
                operator,
                operands.into_iter().map(|each| Operand::read(each, &later, space)).collect(),
            )
        };
        let elements: Vec<_> = elements.into_iter().enumerate().map(element).collect();

        let is_sound =
            selections.iter().all(Result::is_ok) && elements.iter().all(std::result::Result::is_ok);
        let details = (!is_sound).then(|| EventFilterResult {
            select_clause_results: Some(
                selections
                    .iter()
                    .map(|each| encoding::status(each.as_ref().map(drop).map_err(|status| *status)))
                    .collect(),
            ),
            select_clause_diagnostic_infos: None,
            where_clause_result: ContentFilterResult {
                element_results: Some(
                    elements.iter().map(|each| each.as_ref().err().cloned().unwrap_or_default()).collect(),
                ),
                element_diagnostic_infos: None,
            },
        });
        let filter = match elements.into_iter().collect() {
            Ok(elements) if selections.iter().any(Result::is_ok) => Ok(Self {
                selections: selections.into_iter().map(|each| each.ok().flatten()).collect(),
                elements,
            }),
            _ => Err(StatusCode::BadEventFilterInvalid),
        };
        Ok((filter, details))
    }

    /// A measure of its memory, and of its work for each event.
    pub fn cost(&self) -> usize {
        let of = |each: &Element| {
            each.operands.len() + if each.operator == FilterOperator::Like { COST_OF_LIKE } else { 0 }
        };
        LEAST_COST.max(self.selections.len() + self.elements.iter().map(of).sum::<usize>())
    }

    /// From the last element to the first, so that each is worked out once however often it is used.
    pub fn passes(&self, event: &Event, space: &Space) -> bool {
        let (event, mut results) = (Seen::new(event, space), vec![Variant::Empty; self.elements.len()]);
        for (place, element) in self.elements.iter().enumerate().rev() {
            results[place] = element.evaluate(&event, &results).unwrap_or_default();
        }
        results.first().is_none_or(|first| truth(first) == Some(true))
    }

    pub fn select(&self, event: &Event, space: &Space, out: &mut Vec<u8>) {
        let event = Seen::new(event, space);
        out.put_count(self.selections.len());
        for selection in &self.selections {
            out.put(&*selection.as_ref().map(|selection| selection.of(&event)).unwrap_or_default());
        }
    }
}
