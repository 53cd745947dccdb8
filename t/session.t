#!/usr/bin/env perl

# What a session's grant covers, in a cookie and in the path, and what it never does.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::SHA qw(hmac_sha256);
use JSON::PP qw(decode_json);
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new->write(map { ("$_.yaml" => <<"END") } qw(cookie path));
default: &link { algorithm: cloudflare, secret: right-secret, session: &session { secret: session-secret, carrier: $_ } }
exceptions:
  - { extensions: vtt, algorithm: allow }
  - { extensions: zip, algorithm: deny }
  - { <<: *link, path: /exact/, session: { <<: *session, ttl: 100 } }
  - { <<: *link, path: /v/a/extras/ }
  - { <<: *link, path: /v/, extensions: key }
  - { <<: *link, path: /listed/, session: { <<: *session, entries: [.HTML] } }
  - { path: /bound/, algorithm: cdn77, type: QUERY, bindClientIp: true, secret: right-secret, session: *session }
  - { path: /front/, algorithm: alibaba, type: b, secret: right-secret, session: *session }
  - { path: /acl/, algorithm: akamai, secret: aabbccdd, session: *session }
  - { path: /edge/, algorithm: edgecdnx, keys: [{ name: k1, secret: right-secret }], session: { carrier: $_ } }
END
$t->start(join "\n", map { <<"END" } qw(cookie path));
server {
    listen 127.0.0.1:%%PORT_$_%%;
    set_real_ip_from 127.0.0.1;
    signed_urls_config $_.yaml;
    location / { proxy_pass http://127.0.0.1:%%PORT_origin%%; }
}
END

for my $carrier (qw(cookie path)) {
    my $base = $t->base($carrier);

    # Follows a link as a player does. Returns the grant, and what makes a request with it.
    my $enter = sub {
        my $response = $t->request(@_, port => $carrier);
        my ($grant) = $carrier eq 'cookie' ? cookie_of($response) : ($response->{location} // '') =~ m{^(/[^/]+)};
        return ($grant || undef, $response);
    };
    my $with = sub {
        my ($grant, $path, @more) = @_;
        return [$carrier eq 'cookie' ? ($path, cookie => $grant) : "$grant$path", port => $carrier, @more];
    };
    my $changed = sub {
        my ($grant, $secret, %fields) = @_;
        my $json = grant_of($grant);
        $json =~ s/"$_":\d+/"$_":$fields{$_}/ for keys %fields;
        return $grant =~ s/(=|su-grant-).*/$1 . unpadded($json) . '.' . unpadded(hmac_sha256($json, $secret))/er;
    };

    my $before = time;
    my ($grant) = $enter->(cloudflare(path => '/v/a/main.m3u8', expires => time + 30));
    my $fields = decode_json(grant_of($grant));
    is $fields->{expires} - $fields->{issued}, $carrier eq 'cookie' ? 3600 : 21_600, "$carrier: the default ttl";
    my $lasts = sub { my $new = decode_json(grant_of(($enter->(@_))[0])); $new->{expires} - $new->{issued} };
    my $end   = time + 40_000;
    is decode_json(grant_of(($enter->(cloudflare(path => '/v/a/main.m3u8', expires => $end)))[0]))->{expires}, $end, "$carrier: or as long as the link";
    is $lasts->(cloudflare(path => '/v/a/main.m3u8', expires => time + 900_000)), 86_400, "$carrier: within maxLifetime";
    is $lasts->(cloudflare(path => '/exact/a/main.m3u8', expires => $end)), 100, "$carrier: a written ttl is exact";
    is $lasts->(edgecdnx(base => $base, path => '/edge/a/main.m3u8', expires => $end)), $carrier eq 'cookie' ? 3600 : 21_600, "$carrier: and so is edgecdnx's";
    is $t->verdict_is($with->($grant, $_), 'valid', "$carrier: $_")->{body}, $_, 'reaches the origin clean' for '/v/a/1.ts', '/v/a/hd/1.ts?x=1', '/v/a/';
    $t->verdict_is($with->($grant, $_), 'out_of_scope', "$carrier: never $_")
        for qw(/ /v/1.ts /v/a /v/ab/1.ts /v/b/1.ts /v/a/extras/1.ts /v/a//extras/1.ts /v/a/%65xtras/1.ts /v/a/1.key);
    $t->verdict_is($with->($grant, $_), 'malformed', "$carrier: never $_") for qw(/v/a/../b/1.ts /v/a/%2e%2e%2fb/1.ts);
    $t->verdict_is($with->($grant, '/v/a/1.ts', host => $_), 'out_of_scope', "$carrier: never at $_") for 'other.example', '127.0.0.1:1';
    $t->verdict_is($with->($changed->($grant, $_), '/v/a/1.ts'), 'bad_signature', "$carrier: a grant signed with $_") for qw(wrong right-secret);
    $t->verdict_is($with->($changed->($grant, 'session-secret', %$_), '/v/a/1.ts'), 'expired', "$carrier: past its " . join '', keys %$_)
        for { expires => time - 5 }, { issued => time - 86_405 };

    my $ending  = $changed->($grant, 'session-secret', expires => time + 100, issued => $before - 86_000);
    my $renewed = cookie_of($t->verdict_is($with->($ending, '/v/a/hd/deep/main.m3u8'), 'valid', "$carrier: near its end"));
    if ($carrier eq 'cookie') {
        is_deeply decode_json(grant_of($renewed)), { %$fields, issued => $before - 86_000, expires => $before + 400 },
            'renewal keeps what it covers, and stops at maxLifetime';
    } else {
        is $renewed, '', 'a grant in the path is not renewed';
    }

    is +($enter->($_->[0]))[0], undef, "$carrier: no session from $_->[1]" for (
        [cloudflare(path => '/main.m3u8'),                            'the top level'],
        [cloudflare(path => '//main.m3u8'),                           'the top level, spelt otherwise'],
        [cloudflare(path => '/v/a/film.mp4'),                         'a file that is no playlist'],
        [cloudflare(path => '/v/a/film.mp4') . '&x=.m3u8',            'a query that looks like one'],
        [cloudflare(path => '/listed/main.m3u8'),                     'a playlist that entries leaves out'],
        [cloudflare(path => '/v/a/main.m3u8', expires => time - 9),   'an expired link'],
        [akamai(path => '/acl/a/trailer.m3u8', acl => '/acl/a/trailer*'), 'a pattern for part of the directory'],
    );
    ok +($enter->($_))[0], "$carrier: a session from " . s/\?.*//r for cloudflare(path => '/v/a/x.MPD'), cloudflare(path => '/listed/a.html'),
        akamai(path => '/acl/a/main.m3u8', acl => '/acl/a/*'), alibaba_b(path => '/front/a/main.m3u8'), edgecdnx(base => $base, path => '/edge/a/main.m3u8');

    my ($odd) = $enter->(cloudflare(path => '/v/a%20%25%3F%2A/main.m3u8'));
    $t->verdict_is($with->($odd, '/v/a%20%25%3f*/1.ts'), 'valid',        "$carrier: a directory with reserved characters");
    $t->verdict_is($with->($odd, '/v/a%20%25%3Fx/1.ts'), 'out_of_scope', "$carrier: which are no wildcards");

    my ($bound) = $enter->(cdn77_query(path => '/bound/a/main.m3u8', ip => '192.0.2.1'), from => '192.0.2.1');
    $t->verdict_is($with->($bound, '/bound/a/1.ts', from => "192.0.2.$_->[0]"), $_->[1], "$carrier: the link's address holds, from .$_->[0]")
        for [1, 'valid'], [2, 'wrong_client'];

    my ($target, %options) = @{ $with->($grant, '/v/b/1.ts') };
    like run($COMMAND, 'verify', '--config', $t->dir . "/$carrier.yaml", '--cookie', $options{cookie} // '', "$base$target")->{out},
        qr{^status +out_of_scope .*^ +signed +\{"keyName".*^expires .* in \d+ (?:hour|minute).*^clean URL +/v/b/1.ts$}ms, "$carrier: verify explains the grant";
}

my @two = map { $t->request(cloudflare(path => "/v/$_/main.m3u8"), port => 'cookie') } qw(a b);
is_deeply [map { $_->{'set-cookie'} =~ /Path=([^;]+)/ } @two], ['/v/a/', '/v/b/'], 'two streams get a cookie each';
$t->verdict_is(["/v/$_/1.ts", port => 'cookie', cookie => join '; ', map { cookie_of($_) } @two], 'valid', "and /v/$_ plays with both") for qw(a b);
my $front = alibaba_b(path => '/front/a/main.m3u8');
like $t->request($front, port => 'cookie')->{'set-cookie'}, qr/; Path=\Q${\ ($front =~ s{main.m3u8}{}r)}\E;/, "a cookie's Path keeps a path token, as relative URLs do";

my $token    = cloudflare(path => '/v/a/main.m3u8') =~ s/.*\?//r;
my $redirect = $t->request("/v/a/main.m3u8?a=%2f&$token&b", port => 'path');
is "$redirect->{code} $redirect->{'cache-control'}", '302 no-store', 'the redirect cannot be cached';
like $redirect->{location}, qr{^/su-grant-[\w.-]+/v/a/main.m3u8\?a=%2f&b$}, 'is relative, and keeps the other parameters';
$t->verdict_is([$_->[0], port => 'path', cookie => cookie_of($redirect)], $_->[1], "it sets the cookie, for a player that keeps its first URL: $_->[0]")
    for [cloudflare(path => '/v/a/main.m3u8', expires => time - 9), 'valid'], ['/v/a/1.m4s', 'valid'], ['/v/b/1.m4s', 'out_of_scope'];
my ($segment) = $redirect->{location} =~ m{^(/[^/]+)};
is $t->verdict_is(["$segment$_->[0]", port => 'path'], $_->[1], "behind a grant, $_->[0] is judged by its own rule")->{'x-uri'}, $_->[0], 'without the grant'
    for ['/v/a/open.vtt', 'open'], ['/v/a/shut.zip', 'denied'];
is $t->body("$segment/v/a/open.vtt", port => 'path'), '/v/a/open.vtt', 'and an open file is served';
is $t->body('/su-grant-notes/open.vtt', port => 'path'), '/su-grant-notes/open.vtt', 'a folder that only starts like a grant is a folder';
is $t->body($redirect->{location}, port => 'path'), '/v/a/main.m3u8?a=%2f&b', 'it leads to the playlist';
is $t->body("$redirect->{location}&$token", port => 'path'), '/v/a/main.m3u8?a=%2f&b', 'and a link beside the grant does not loop';
like $t->request(cloudflare(path => $_), port => 'path', host => 'evil.example')->{location}, qr{^/su-grant-[\w.-]+/[\w%./-]+$}, "$_ cannot point it elsewhere"
    for '//evil.example/a.m3u8', '/\\evil.example/a.m3u8', '/a%0D%0ALocation%3A%20x/a.m3u8';
is $t->body("/v/a/main.m3u8?$token", port => 'path', method => 'POST', body => 'x'), '/v/a/main.m3u8', 'a POST is served, not redirected';

$t->stop;
done_testing;
