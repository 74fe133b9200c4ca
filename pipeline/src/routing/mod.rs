//! Looks a packet's addresses up in the routes, which can give it a class and MPLS labels. The
//! longest prefix decides, even if it names no class.
//!
//! Sources: Kartvelishvili and Kartvelishvili, "QoS and Packet Queueing Strategies", section 5.3,
//! and RFC 8277.

use std::{collections::HashMap, sync::Arc};

use ipnet::IpNet;

use crate::{
    classify::PrefixTable,
    conditioning::Classes,
    mpls::without_implicit_null,
    packet::{
        Family,
        ip::{self, End},
    },
};

/// For a route that gives no class, and hides a shorter one that does.
const NO_CLASS: u32 = 1 << 16;

/// One snapshot of the routes, which all links share.
pub struct RouteTable {
    class_names: Vec<String>,
    by_destination: PrefixTable,
    by_source: PrefixTable,
    labelled: PrefixTable,
    stacks: Vec<Box<[u32]>>,
}

impl RouteTable {
    /// The two lists of classes index `class_names`. Labels come outermost first.
    pub fn new(
        class_names: Vec<String>,
        [by_destination, by_source]: [Vec<(IpNet, Option<u16>)>; 2],
        labelled: Vec<(IpNet, Arc<[u32]>)>,
    ) -> Self {
        let of_classes = |routes: Vec<(IpNet, Option<u16>)>| {
            let value = |class: Option<u16>| class.map_or(NO_CLASS, u32::from);
            PrefixTable::new(routes.into_iter().map(|(prefix, class)| (prefix, value(class))))
        };
        let (mut stacks, mut numbers) = (Vec::new(), HashMap::new());
        let labelled = PrefixTable::new(labelled.into_iter().map(|(prefix, labels)| {
            let number = numbers.entry(labels).or_insert_with_key(|labels| {
                stacks.push(without_implicit_null(labels.iter().copied()));
                stacks.len() as u32 - 1
            });
            (prefix, *number)
        }));
        let (by_destination, by_source) = (of_classes(by_destination), of_classes(by_source));
        Self { class_names, by_destination, by_source, labelled, stacks }
    }
}

/// The routes, as one configuration of one link reads them.
#[derive(Clone)]
pub(crate) struct Routing {
    table: Arc<RouteTable>,
    /// For each of the table's names, the link's class that takes its routes.
    classes: Box<[Option<u16>]>,
    pub(crate) chooses_classes: bool,
    gives_labels: bool,
}

impl Routing {
    pub(crate) fn new(table: &Arc<RouteTable>, classes: &Classes, gives_labels: bool) -> Self {
        let routed = classes.all.iter().zip(0..).filter(|(class, _)| class.is_by_route);
        let numbers: HashMap<_, u16> =
            routed.map(|(class, number)| (&class.name, number)).collect();
        let classes: Box<[_]> =
            table.class_names.iter().map(|name| numbers.get(name).copied()).collect();
        let chooses_classes = classes.iter().any(Option::is_some);
        Self { table: Arc::clone(table), classes, chooses_classes, gives_labels }
    }

    /// The classes of the routes to a packet's destination and to its source.
    #[inline]
    pub(crate) fn classes_of(&self, frame: &[u8], ip_offset: u16) -> [Option<u16>; 2] {
        let class = |table: &PrefixTable, end| {
            let (family, address) = ip::address(frame, ip_offset, end)?;
            *self.classes.get(table.get(family, address)? as usize)?
        };
        [
            class(&self.table.by_destination, End::Destination),
            class(&self.table.by_source, End::Source),
        ]
    }

    #[inline]
    pub(crate) fn labels_to(&self, family: Family, address: u128) -> Option<&[u32]> {
        let table = self.gives_labels.then_some(&*self.table)?;
        Some(&table.stacks[table.labelled.get(family, address)? as usize])
    }
}
