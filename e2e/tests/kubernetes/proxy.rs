//! `spec.proxy`.

use std::net::{IpAddr, SocketAddr};

use crate::harness::{Demo, Namespace, until_eq};

#[test]
fn its_service_leads_to_all_shards_through_a_scale_out_and_goes_with_the_field() {
    let mut demo =
        Demo::start(Namespace::shared(), "masters: 2, proxy: {service: {type: NodePort}}");
    until_eq(|| demo.get("deployment/demo-proxy", ".status.readyReplicas"), "2");
    assert_ne!(demo.get("service/demo-proxy", "..nodePort"), "");
    let proxy =
        demo.get("endpointslices -l kubernetes.io/service-name=demo-proxy", "..addresses[0]");
    let ip: IpAddr = proxy.split(' ').next().unwrap().parse().unwrap();
    let address = SocketAddr::new(ip, 6379);

    demo.call_at(address, "MSET a 1 b 1 c 1");
    demo.edit("masters: 3");
    demo.assert_intact();
    assert_eq!(demo.call_at(address, "DEL a b c"), "3");

    demo.edit("proxy: null");
    until_eq(|| demo.get("deployment/demo-proxy service/demo-proxy", "..name"), "");
}
