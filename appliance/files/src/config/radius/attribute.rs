//! The RADIUS attributes that say something of a subscriber, by the names that users write.

use serde::{Deserialize, Serialize};

use crate::config::Direction;

macro_rules! attributes {
    ($($variant:ident = $name:literal,)*) => {
        /// The names are also in the store's records.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
        pub enum Attribute {
            $(#[serde(rename = $name)] $variant,)*
        }

        impl Attribute {
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }
        }
    };
}

attributes! {
    UserName = "User-Name",
    CallingStationId = "Calling-Station-Id",
    NasPortId = "NAS-Port-Id",
    ChargeableUserIdentity = "Chargeable-User-Identity",
    AgentCircuitId = "Agent-Circuit-Id",
    AgentRemoteId = "Agent-Remote-Id",

    FramedIpAddress = "Framed-IP-Address",
    FramedIpNetmask = "Framed-IP-Netmask",
    FramedRoute = "Framed-Route",
    FramedIpv6Address = "Framed-IPv6-Address",
    FramedIpv6Prefix = "Framed-IPv6-Prefix",
    FramedIpv6Route = "Framed-IPv6-Route",
    DelegatedIpv6Prefix = "Delegated-IPv6-Prefix",

    // Rates and the names of plans. Of several in one request, the first in this list applies.
    MikrotikRateLimit = "Mikrotik-Rate-Limit",
    HuaweiRates = "Huawei-Rates",
    CiscoAccountInfo = "Cisco-Account-Info",
    CiscoServiceInfo = "Cisco-Service-Info",
    CiscoRateLimit = "rate-limit",
    ErxCosShaping = "ERX-CoS-Shaping-Pmt-Type",
    WisprBandwidth = "WISPr-Bandwidth",
    CiscoPolicyIn = "sub-qos-policy-in",
    CiscoPolicyOut = "sub-qos-policy-out",
    ErxIngressPolicyName = "ERX-Ingress-Policy-Name",
    ErxEgressPolicyName = "ERX-Egress-Policy-Name",
    ErxServiceActivate = "ERX-Service-Activate",
    HuaweiQosProfileName = "Huawei-Qos-Profile-Name",
    MikrotikGroup = "Mikrotik-Group",
    FilterId = "Filter-Id",
    Class = "Class",
}

impl Attribute {
    /// Those that can hold a subscriber's ID.
    pub(super) const IDENTIFYING: [Self; 7] = [
        Self::UserName,
        Self::CallingStationId,
        Self::NasPortId,
        Self::ChargeableUserIdentity,
        Self::AgentCircuitId,
        Self::AgentRemoteId,
        Self::Class,
    ];

    /// Whether a plan that it names is meant for this direction. Routers say "in" for the upload.
    pub fn applies_to(self, direction: Direction) -> bool {
        match self {
            Self::CiscoPolicyIn | Self::ErxIngressPolicyName => direction == Direction::Upload,
            Self::CiscoPolicyOut | Self::ErxEgressPolicyName => direction == Direction::Download,
            _ => true,
        }
    }
}
