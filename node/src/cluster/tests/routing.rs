use super::slots::open_move;
use super::*;

fn request(number: u16, access: SlotAccess) -> RouteRequest {
    RouteRequest { slot: slot(number), access, asking: false, readonly: false, tls: false }
}

fn answer(node: &Cluster, request: RouteRequest, presence: KeyPresence) -> String {
    node.route(request, || presence).map_or_else(|redirect| redirect.to_string(), |()| "OK".into())
}

#[test]
fn a_stable_slot_is_served_by_its_owner_and_on_request_by_its_replicas() {
    let net = Network::formed(0, 2, &[0]);
    assert_eq!([0, 1, 2].map(|host| net[host].serves(slot(5))), [true, false, false]);
    let moved = "MOVED 5 127.0.1.1:7000";
    for (host, access, readonly, expected) in [
        (1, SlotAccess::Read, true, moved),
        (1, SlotAccess::Channel, false, moved),
        (2, SlotAccess::Read, false, moved),
        (2, SlotAccess::Read, true, "OK"),
        (2, SlotAccess::Write, true, moved),
        (2, SlotAccess::Channel, false, "OK"),
    ] {
        let request = RouteRequest { readonly, ..request(5, access) };
        assert_eq!(answer(&net[host], request, KeyPresence::All), expected, "{host}: {request:?}");
    }
}

#[test]
fn a_moving_slot_is_served_wherever_all_the_keys_are() {
    let mut net = Network::formed(0, 2, &[]);
    open_move(&mut net, 5, 0, 1);
    assert!(!net[0].serves(slot(5)) && net[0].serves(slot(6)));
    let (ask, again) = ("ASK 5 127.0.1.2:7000", &*Redirect::TryAgain.to_string());
    let plain = request(5, SlotAccess::Write);
    for (presence, at_source, at_target) in [
        (KeyPresence::All, "OK", "OK"),
        (KeyPresence::Some, again, again),
        (KeyPresence::NoneOfSeveral, ask, again),
        (KeyPresence::NotTheOne, ask, "OK"),
    ] {
        assert_eq!(answer(&net[0], plain, presence), at_source);
        assert_eq!(answer(&net[1], RouteRequest { asking: true, ..plain }, presence), at_target);
        assert_eq!(answer(&net[1], plain, presence), "MOVED 5 127.0.1.1:7000");
        assert_eq!(answer(&net[0], request(5, SlotAccess::Migrate), presence), "OK");
    }
}

#[test]
fn what_a_node_serves_while_slots_are_uncovered_is_a_matter_of_settings() {
    let mut net = Network::bare(0, 1);
    net.admin(0, |node, _| node.add_slots(Slot::all().take(10))).unwrap();
    let routes = |net: &Network| {
        [SlotAccess::Read, SlotAccess::Write, SlotAccess::Channel]
            .map(|access| net[0].route(request(5, access), || KeyPresence::All).err())
    };
    assert_eq!(routes(&net), [Some(Redirect::Down), Some(Redirect::Down), None]);
    net.configure(0, |settings| settings.allow_reads_when_down = true);
    assert_eq!(routes(&net), [None, Some(Redirect::DownForWrites), None]);
    net.configure(0, |settings| settings.require_full_coverage = false);
    assert_eq!(routes(&net), [None, None, None]);
    assert_eq!(
        net[0].route(request(10, SlotAccess::Read), || KeyPresence::All),
        Err(Redirect::Unserved)
    );
}

#[test]
fn redirections_name_the_preferred_kind_of_endpoint() {
    let mut net = Network::formed(0, 2, &[]);
    let moved = |net: &Network| answer(&net[1], request(5, SlotAccess::Read), KeyPresence::All);
    net.configure(1, |settings| settings.endpoint_type = EndpointType::Unknown);
    assert_eq!(moved(&net), "MOVED 5 :7000");
    net.configure(1, |settings| settings.endpoint_type = EndpointType::Hostname);
    assert_eq!(moved(&net), "MOVED 5 ?:7000");
    net.configure(0, |settings| settings.hostname = Some("a.example".into()));
    net.run(TICK);
    assert_eq!(moved(&net), "MOVED 5 a.example:7000");
}
