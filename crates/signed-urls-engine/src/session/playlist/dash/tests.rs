//! Tests for rewriting DASH manifests. `<M>`, `<P>` and `<S>` stand for grants, as
//! [`check`] describes.

use crate::session::playlist::NotRewritten;
use crate::session::playlist::testing::{check, rewrite, try_rewrite};

fn in_adaptation_set(inside: &str) -> String {
    format!("<MPD><Period><AdaptationSet>{inside}</AdaptationSet></Period></MPD>")
}

fn in_representation(inside: &str) -> String {
    in_adaptation_set(&format!("<Representation id='r' bandwidth='5'>{inside}</Representation>"))
}

#[test]
fn each_attribute_that_names_segments_gets_its_grant() {
    let template = r#"<SegmentTemplate media="$Number%03d$-$SubNumber$?<M>" index='$Time$.i?<M>'
        initialization = "$RepresentationID$$$?<M>" bitstreamSwitching="$Bandwidth%02d$?<M>"/>"#;
    check(&in_representation(template), &["/v/a/012-3", "/v/a/9000.i", "/v/a/r$", "/v/a/05"]);
    let list = r#"<SegmentList><Initialization sourceURL="a?<M>"/>
        <RepresentationIndex sourceURL="b?<M>"/><BitstreamSwitching sourceURL="c?<M>"/>
        <SegmentURL index="d?<M>" media="$Number$?<M>"/></SegmentList>"#;
    check(&in_representation(list), &["/v/a/a", "/v/a/b", "/v/a/c", "/v/a/d", "/v/a/$Number$"]);
}

#[test]
fn a_template_grant_covers_the_representations_that_inherit_it() {
    let manifest = r#"<MPD><Period>
        <SegmentTemplate media="p/$RepresentationID$/$Number$?<M>" initialization="$RepresentationID$?<M>"/>
        <AdaptationSet>
          <Representation id="a"><SegmentTemplate timescale="1"/></Representation>
          <Representation id="long"/>
          <Representation id="own"><SegmentTemplate media="o?n=$Time$&amp;<M>"/></Representation>
        </AdaptationSet>
        <AdaptationSet><Representation id="b"/><SegmentTemplate media="s$Number$?<M>"/></AdaptationSet>
        <AdaptationSet><SegmentTemplate media="nobody"/></AdaptationSet>
      </Period><Period><AdaptationSet><Representation id="later"/></AdaptationSet></Period></MPD>"#;
    let all = "/v/a/a /v/a/long /v/a/own /v/a/b";
    check(manifest, &["/v/a/p/a/1 /v/a/p/long/22", all, "/v/a/o?n=33", "/v/a/s4"]);
}

#[test]
fn a_grant_covers_every_combination_of_local_base_urls() {
    let manifest = r#"<MPD><BaseURL>../x/</BaseURL><BaseURL>https://cdn.test/v/y/?q</BaseURL>
        <BaseURL>https://other.test/v/</BaseURL><BaseURL>/elsewhere/</BaseURL>
        <Period><AdaptationSet><SegmentTemplate media="$Number$?<M>"/>
          <Representation><BaseURL>1/</BaseURL><BaseURL>2/file</BaseURL></Representation>
          <Representation><BaseURL>//cdn.test/v/z/</BaseURL></Representation>
        </AdaptationSet></Period></MPD>"#;
    let notes = check(manifest, &["/v/x/1/5 /v/x/2/5 /v/y/1/5 /v/y/2/5 /v/z/5"]);
    assert_eq!(notes, [r#"no grant for "/elsewhere/1/0" and 1 more: it falls under another rule"#]);
}

#[test]
fn a_base_url_gets_a_grant_when_it_is_fetched_as_a_file() {
    for sibling in [
        "",
        "<SegmentBase indexRange='0-9'><Initialization range='0-4'/></SegmentBase>",
        "<SegmentList><SegmentURL mediaRange='0-9'/></SegmentList>",
    ] {
        check(&in_representation(&format!("<BaseURL>f?<M></BaseURL>{sibling}")), &["/v/a/f"]);
    }
    let only_initialization_is_a_range =
        "<BaseURL>f?<M></BaseURL><SegmentList><Initialization range='0-4'/>
        <SegmentURL media='1?<M>'/></SegmentList>";
    check(&in_representation(only_initialization_is_a_range), &["/v/a/f", "/v/a/1"]);
    let inherited_through_empty_base =
        "<BaseURL>f?<M></BaseURL><Representation><BaseURL/></Representation>";
    check(&in_adaptation_set(inherited_through_empty_base), &["/v/a/f"]);
    let under_a_template = "<SegmentTemplate media='t?<M>'/>
        <Representation><BaseURL>f?<M></BaseURL><SegmentBase indexRange='0-9'/></Representation>";
    check(&in_adaptation_set(under_a_template), &["/v/a/t", "/v/a/f"]);
}

#[test]
fn a_directory_base_url_gets_no_grant_in_any_form() {
    for base in ["d/", "d/?q=1", ".", "..", "d\\", "https://cdn.test"] {
        let manifest = in_representation(&format!("<BaseURL>{base}</BaseURL>"));
        assert_eq!(check(&manifest, &[]), [""; 0]);
    }
}

#[test]
fn location_steering_xlink_and_clock_urls_get_grants() {
    let manifest = r#"<MPD><BaseURL>b/</BaseURL><Location>next?<P></Location>
        <ContentSteering>/v/steer?<S></ContentSteering>
        <Period xlink:href="ad?<M>"/><Period x:href="urn:mpeg:dash:resolve-to-zero:2013"/>
        <UTCTiming value="t?<M> //other.test/t /v/u?<M>" schemeIdUri="urn:mpeg:dash:utc:http-iso:2014"/>
        <UTCTiming schemeIdUri="urn:mpeg:dash:utc:direct:2014" value="2026-01-01"/>
        <UTCTiming schemeIdUri="urn:mpeg:dash:utc:ntp:2014" value="time.test"/></MPD>"#;
    check(manifest, &["/v/a/next", "/v/steer", "/v/a/ad", "/v/a/t /v/a/b/t", "/v/u"]);
}

#[test]
fn a_key_template_covers_the_representations_inside_its_level() {
    let manifest = r#"<MPD><Period><AdaptationSet><ContentProtection>
          <sea:CryptoPeriod keyUriTemplate="k/$RepresentationID$-$Number%08x$?<M>" ivUriTemplate="iv?<M>"/>
        </ContentProtection><Representation id="a"/>
        <Representation id="b"><BaseURL>b/</BaseURL></Representation></AdaptationSet>
        <AdaptationSet><Representation id="c"/></AdaptationSet></Period></MPD>"#;
    check(manifest, &["/v/a/k/a-0000001f /v/a/b/k/b-c0", "/v/a/iv /v/a/b/iv"]);
}

#[test]
fn imported_manifests_licences_fonts_and_nested_steering_get_grants() {
    let manifest = r#"<MPD><ServiceDescription><ContentSteering>s?<S></ContentSteering></ServiceDescription>
        <Period><ImportedMPD>i.mpd?<P></ImportedMPD></Period>
        <Period><AdaptationSet><BaseURL>t/</BaseURL><EssentialProperty dvb:url="f.woff?<M>"/>
          <ContentProtection><dashif:Laurl>/v/l?<M></dashif:Laurl><dashif:Certurl>/v/c?<M></dashif:Certurl>
          </ContentProtection></AdaptationSet></Period></MPD>"#;
    check(manifest, &["/v/a/s", "/v/a/i.mpd", "/v/a/t/f.woff", "/v/l", "/v/c"]);
}

#[test]
fn only_an_alternative_mpd_event_can_name_a_manifest() {
    let manifest = r#"<MPD><Period>
        <EventStream schemeIdUri="urn:mpeg:dash:event:alternativeMPD:replace:2025">
          <Event><ReplacePresentation url="r?<P>"/></Event><Event><InsertPresentation uri="i?<P>"/></Event>
          <Event><a url="no"><ReplacePresentation url="no"/></a><Laurl>no</Laurl></Event></EventStream>
        <Event><ReplacePresentation url="no"/></Event>
        <EventStream schemeIdUri="urn:other"><Event><ReplacePresentation url="no"/>
          <ContentSteering>no</ContentSteering></Event></EventStream></Period></MPD>"#;
    check(manifest, &["/v/a/r", "/v/a/i"]);
}

#[test]
fn a_grant_also_covers_the_query_that_the_manifest_orders() {
    for (attributes, targets) in [
        ("queryTemplate='$querypart$' queryString='a=1&amp;b=2'", "/v/a/7?n /v/a/7?n&a=1&b=2"),
        ("queryTemplate='$querypart$' useMPDUrlQuery='true'", "/v/a/7?n"),
        ("queryString='a=1' includeInRequests='mpd'", "/v/a/7?n"),
        ("queryString='a=$urn:x$'", "/v/a/7?n"),
        (
            "queryTemplate='c=$query:a$&amp;d=$query:z$&amp;e' queryString='a=1'",
            "/v/a/7?n /v/a/7?n&a=1 /v/a/7?n&c=1&e /v/a/7?n&a=1&e",
        ),
    ] {
        let inside = format!(
            "<SegmentTemplate media='$Number$?n&amp;<M>'/><Representation/>
            <EssentialProperty><up:UrlQueryInfo {attributes}/></EssentialProperty>"
        );
        check(&in_adaptation_set(&inside), &[targets]);
    }
}

#[test]
fn an_ordered_query_applies_to_the_levels_inside_its_own() {
    let manifest = "<MPD><RequestParam queryString='a' includeInRequests='*'/><Location>m?<P></Location>
        <Period><AdaptationSet><BaseURL>f?<M></BaseURL><Representation><RequestParam queryString='b'/>
        </Representation></AdaptationSet><AdaptationSet><Representation><SegmentURL media='s?<M>'/>
        </Representation></AdaptationSet></Period></MPD>";
    check(manifest, &["/v/a/m /v/a/m?a", "/v/a/f /v/a/f?a /v/a/f?b /v/a/f?a&b", "/v/a/s /v/a/s?a"]);
}

#[test]
fn a_template_keeps_its_grant_if_the_ordered_query_does_not_fit() {
    let inheritors: String = (0..200).map(|id| format!("<Representation id='{id}'/>")).collect();
    let inside = "<RequestParam queryString='a'/><SegmentTemplate media='$RepresentationID$?<M>'/>";
    let all: Vec<_> = (0..200).map(|id| format!("/v/a/{id}")).collect();
    let notes = check(&in_adaptation_set(&format!("{inside}{inheritors}")), &[&all.join(" ")]);
    assert!(notes[0].ends_with("more than 255 URLs"));
}

#[test]
fn only_a_local_patch_location_is_removed() {
    let foreign = "<PatchLocation>//other.test/p</PatchLocation>";
    let manifest = format!("<MPD> <PatchLocation x:href='a'>p</PatchLocation>\n{foreign}</MPD>");
    assert_eq!(rewrite(&manifest).bytes, format!("<MPD> \n{foreign}</MPD>").as_bytes());
}

#[test]
fn urls_in_comments_and_events_get_no_grant() {
    let manifest = r#"<MPD><!-- <Location>a</Location> --><Period>
        <EventStream x:href="e?<M>"><Event><Event/><a x:href="b"/><SegmentURL media="c"/></Event>
          <Event><![CDATA[<BaseURL>d</BaseURL>]]></Event></EventStream>
        <Label><Location>f</Location></Label>
        <AdaptationSet x:href="g?<M>"><Representation/></AdaptationSet></Period></MPD>"#;
    check(manifest, &["/v/a/e", "/v/a/g"]);
}

#[test]
fn a_grant_is_positioned_and_escaped_for_its_xml_context() {
    for (text, target) in [
        ("\r\n  f?<M>\r\n", "/v/a/f"),
        ("f?a=1&amp;b=&#x32;&amp;<M>", "/v/a/f?a=1&b=2"),
        ("f?a=1&b=2&amp;<M>", "/v/a/f?a=1&b=2"),
        (" <![CDATA[f?a=&amp;&<M> ]]> ", "/v/a/f?a=&amp;"),
        ("<![CDATA[f?a]]>=1&amp;<M>", "/v/a/f?a=1"),
        ("f<!-- g -->h?<M><!-- i -->", "/v/a/fh"),
        ("f?<M>#t=1?", "/v/a/f"),
        ("f ?<M>&#35;t", "/v/a/f%20"),
        ("&#000000000000000233;&apos;?<M>", "/v/a/%C3%A9'"),
    ] {
        check(&in_representation(&format!("<BaseURL>{text}</BaseURL>")), &[target]);
    }
}

#[test]
fn a_bom_a_doctype_and_namespace_prefixes_are_accepted() {
    let manifest = "\u{FEFF}<?xml version='1.0'?>\r\n<!DOCTYPE d:MPD [<!ENTITY e '>'>]>\r\n\
        <d:MPD xmlns:d='urn:mpeg:dash:schema:mpd:2011'><d:Period><d:AdaptationSet>\r\n\
        <d:Representation id='a&amp;b'><d:BaseURL>d/</d:BaseURL>\
        <d:SegmentTemplate media='$RepresentationID$?<M>'/></d:Representation>\
        </d:AdaptationSet></d:Period></d:MPD>\r\n";
    check(manifest, &["/v/a/d/a&b"]);
}

#[test]
fn latin_1_is_preserved_and_only_urls_that_contain_it_are_skipped() {
    let body = b"<MPD><Title>\xE9\xE9</Title><Location>\xE9</Location><Location>a</Location></MPD>";
    let rewritten = try_rewrite(body).unwrap();
    let (start, end) = body.split_at(body.len() - "</Location></MPD>".len());
    let added = rewritten.bytes.strip_prefix(start).and_then(|rest| rest.strip_suffix(end));
    assert!(added.unwrap().starts_with(b"?su-grant=") && rewritten.notes.len() == 1);
}

#[test]
fn urls_relative_to_an_unparsable_base_url_get_no_grant() {
    for (base, reason) in [("&host;/", "an entity"), ("/v/&#9;/", "a control character")] {
        let inside = format!("<BaseURL>{base}</BaseURL><SegmentTemplate media='1'/>");
        let manifest =
            format!("<!DOCTYPE MPD [<!ENTITY host '//a'>]>{}", in_representation(&inside));
        assert!(check(&manifest, &[])[0].contains(reason));
    }
}

#[test]
fn only_the_representations_without_a_usable_id_are_skipped() {
    let inside = "<SegmentTemplate media='$RepresentationID$?<M>'/><Representation/>
        <Representation id='a?b'/><Representation id='a#b'/><Representation id='c'/>";
    assert!(check(&in_adaptation_set(inside), &["/v/a/c"])[0].contains("and 2 more: its template"));
}

#[test]
fn a_template_with_over_255_expansions_is_skipped_and_reported() {
    let manifest = |count, grant| {
        let inheritors: String =
            (0..count).map(|id| format!("<Representation id='{id}'/>")).collect();
        in_adaptation_set(&format!(
            "<SegmentTemplate media='$RepresentationID${grant}'/>{inheritors}"
        ))
    };
    let all: Vec<_> = (0..255).map(|id| format!("/v/a/{id}")).collect();
    check(&manifest(255, "?<M>"), &[&all.join(" ")]);
    assert!(check(&manifest(256, ""), &[])[0].ends_with("more than 255 URLs"));
}

#[test]
fn a_small_manifest_cannot_take_much_time_or_memory() {
    let bases: String = (0..200).map(|index| format!("<BaseURL>{index}/</BaseURL>")).collect();
    let clock = "<UTCTiming schemeIdUri='urn:mpeg:dash:utc:http-iso:2014'";
    let padded = format!("<SegmentTemplate media='{}'/>", "$Bandwidth%0255d$".repeat(33));
    for manifest in [
        in_adaptation_set(&(padded.repeat(20) + &"<Representation bandwidth='1'/>".repeat(1000))),
        format!("<MPD>{bases}<Period>{bases}<AdaptationSet>{bases}</AdaptationSet></Period></MPD>"),
        format!("<MPD>{}</MPD>", "<Period/>".repeat(400_000)),
        format!("<MPD>{clock} value='{}'/></MPD>", "a ".repeat(1_500_000)),
        format!(
            "<MPD>{}{}</MPD>",
            "<a keyUriTemplate='k'/>".repeat(2000),
            "<Period/>".repeat(2000)
        ),
        format!(
            "<MPD>{}</MPD>",
            "<RequestParam queryString='a'/><Location>a</Location>".repeat(2000)
        ),
        format!("<MPD>{}", "<a>".repeat(300)),
    ] {
        assert_eq!(try_rewrite(manifest.as_bytes()).err(), Some(NotRewritten::TooLarge));
    }
}
