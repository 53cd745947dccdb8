#!/usr/bin/env perl

# Tenants cannot reach each other's keys, sessions, counts or revocations.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::SHA qw(hmac_sha256);
use Test::More;

use SignedUrls::Leaks;
use SignedUrls::Nginx;
use SignedUrls::Sign;
use SignedUrls::Tenants;

my $LONGEST = 'n' x 253;
my $t       = SignedUrls::Nginx->new->write(key_files(qw(acme globex gone gone__k2 Mixed), $LONGEST), revoked => '', 'policy.yaml' => <<'END');
tenant: $http_x_tenant
revocations: revoked
default: &own { algorithm: jwt, keyDirectory: keys, viewer: sub }
exceptions:
  - { path: /open/, algorithm: allow }
  - { path: /shared/, algorithm: cloudflare, secret: right-secret }
  - { path: /counted/, algorithm: cloudflare, secret: right-secret, maxClients: 1 }
  - { <<: *own, path: /cookie/, session: { secret: session-secret, carrier: cookie } }
  - { <<: *own, path: /path/, session: { secret: session-secret, carrier: path } }
  - { <<: *own, path: /playlist/, session: { secret: session-secret, carrier: playlist } }
  - { path: /edge/, algorithm: edgecdnx, keyDirectory: edge }
  - { path: /edge-shared/, algorithm: edgecdnx, keys: [{ name: k1, secret: right-secret }] }
END
$t->write(map { ("edge/${_}__k1" => key_of("edge $_")) } qw(acme globex));
$t->write(map { ("html/$_/a/main.m3u8" => "#EXTM3U\n#EXTINF:4,\n1.ts\n") } qw(cookie path playlist edge edge-shared));
$t->start("large_client_header_buffers 4 16k; $TENANT_SERVER");
my ($dir, $base) = ($t->dir, $t->base);

sub statuses {
    my ($request, @tenants) = @_;
    return join ' ', map { status($t, as_tenant($_, ref $request ? @$request : $request)) } @tenants;
}

# Starts a session, and returns the request for a segment.
sub play {
    my ($tenant, $carrier, %claims) = @_;
    my $response = $t->request(@{ as_tenant($tenant, jwt_of($tenant, "/$carrier/a/main.m3u8", %claims)) });
    return ['/cookie/a/1.ts', cookie => cookie_of($response)] if $carrier eq 'cookie';
    return [$response->{location} =~ s/main\.m3u8.*/1.ts/r] if $carrier eq 'path';
    return ['/playlist/a/' . ($response->{body} =~ /^(1\.ts\S+)/m)[0]];
}

subtest keys => sub {
    is statuses(jwt_of('acme', '/a'),   qw(acme globex)), 'valid bad_signature', "a link works for its key's tenant only";
    is statuses(jwt_of('globex', '/a'), qw(acme globex)), 'bad_signature valid', 'and so does that of another';
    is $t->request(@{ as_tenant(acme => '/a') })->{'x-tenant'}, 'acme', 'a known tenant is named, even in a refusal';
    is statuses(cloudflare(path => '/shared/a'), qw(acme globex)), 'valid valid', 'a key that all tenants share is good for all';
    is statuses(jwt_of('Mixed', '/a'),  qw(Mixed mixed)), 'valid denied', 'letter case matters';
    is statuses(jwt_of($LONGEST, '/a'), $LONGEST),        'valid',        'a name may have 253 bytes';
};

subtest 'unknown tenants' => sub {
    my @requests = (jwt_of('acme', '/a'), jwt_of('gone__k2', '/a'), '/open/a', cloudflare(path => '/shared/a'));
    for my $name ('', qw(nobody . .. ../keys/acme ./acme acme/ acme/../acme /acme acme%00 acme__ gone__k2 __ ACME acme:80 acme. .acme), 'acme globex', "${LONGEST}n", 'a' x 8000) {
        my @responses = map { $t->request(@{ as_tenant($name, $_) }) } @requests;
        is join(', ', map { "$_->{code} $_->{'x-status'}" . ($_->{'x-tenant'} // '') } @responses), join(', ', ('403 denied') x 4),
            'every rule denies "' . substr($name, 0, 20) . '", and the variable is empty';
    }
    $t->verdict_is('/open/a',                    'denied', 'so does a request that names none');
    $t->verdict_is(as_tenant(acme => '/open/a'), 'open',   'a known tenant passes an allow rule');
};

subtest sessions => sub {
    for my $carrier (qw(cookie path playlist)) {
        my $refusal = $carrier eq 'playlist' ? 'bad_signature' : 'out_of_scope';
        is statuses(play(acme => $carrier),   qw(globex acme globex acme)), "$refusal valid $refusal valid", "$carrier: a grant is for its tenant, before and after it is cached";
        is statuses(play(globex => $carrier), qw(globex acme)),             "valid $refusal",                "$carrier: another tenant gets its own for the same playlist";
    }
    my $of_no_tenant = grant_of(play(acme => 'cookie')->[2]) =~ s/,"tenant":"acme"//r;
    my $cookie       = 'ex-sec-session=' . base64url($of_no_tenant) . '.' . base64url(hmac_sha256($of_no_tenant, 'session-secret'));
    is statuses(['/cookie/a/1.ts', cookie => $cookie], 'acme'), 'out_of_scope', 'a grant from before the policy had tenants is refused';
};

subtest "edgecdnx's cookie" => sub {
    my $start = sub {
        my ($rule, $secret) = @_;
        my $link = edgecdnx(base => $base, path => "/$rule/a/main.m3u8", prefix => "$base/$rule/a/", secret => $secret);
        return ["/$rule/a/1.ts", cookie => cookie_of($t->request(@{ as_tenant(acme => $link) }))];
    };
    is statuses($start->(edge => key_of('edge acme')),     qw(acme globex acme)), 'valid bad_signature valid', "it needs the tenant's key, though it is cached";
    is statuses($start->('edge-shared' => 'right-secret'), qw(acme globex acme)), 'valid out_of_scope valid',  'under a shared key, it names its tenant';

    my $made = sub { ['/edge/a/1.ts', cookie => session_cookie(prefix => "$base/edge/a/", secret => key_of('edge acme'), @_)] };
    is statuses($made->(), qw(acme globex acme globex)), 'valid bad_signature valid bad_signature', "an application's cookie works for its key's tenant only";
    is statuses($made->(more => ',"tenant":"globex"'), qw(acme globex acme globex)), 'out_of_scope bad_signature out_of_scope bad_signature',
        'a tenant cannot put a grant for another into the cache';
    is statuses($made->(), 'gone'), 'denied', "a tenant with no key in this rule's directory is denied";
};

subtest maxClients => sub {
    my $link  = cloudflare(path => '/counted/a');
    my $fetch = sub { succeed(qw(curl -s -o /dev/null -w %{http_code} --interface), "127.0.0.$_[1]", '-H', "X-Tenant: $_[0]", "$base$link") };
    is join(' ', $fetch->(acme => 1),   $fetch->(acme => 2)),   '200 403', 'one address takes the slot';
    is join(' ', $fetch->(globex => 2), $fetch->(globex => 1)), '200 403', 'the same link has its own slot under another tenant';
};

subtest revocations => sub {
    my ($own, $common) = map { cloudflare(path => "/shared/$_") } qw(own common);
    my ($own_id, $common_id) = map { id_of($t, as_tenant(acme => $_)) } $own, $common;
    my %sessions = map { $_ => [play(acme => $_, sub => 42), play(globex => $_, sub => 42)] } qw(cookie path playlist);
    append($t, revoked => <<"END");
viewer 42 tenant=acme
viewer 43
viewer 44 1500000000 tenant=acme
viewer 45 ${\ (time + 3000)} tenant=globex # a comment
viewer tenant%3Dacme
viewer 46 tenant=acme/
viewer 47 tenant=acme 1900000000
link $own_id tenant=acme
link $common_id
END
    becomes($t, as_tenant(acme => $common), 'revoked', 'the list is read');
    my $viewer = sub { my ($name) = @_; join ' ', map { statuses(jwt_of($_, '/a', sub => $name), $_) } qw(acme globex) };
    is $viewer->(42),            'revoked valid',   "one tenant's viewer";
    is $viewer->(43),            'revoked revoked', 'an entry with no tenant applies to all';
    is $viewer->(44),            'valid valid',     'an entry that is over';
    is $viewer->(45),            'valid revoked',   'an entry with a time';
    is $viewer->('tenant=acme'), 'revoked revoked', 'the second word is always the id';
    is $viewer->($_),            'valid valid',     "the faulty line for $_ revokes nothing" for 46, 47;
    logs($t, qr/revoked:6: this line revokes nothing: a tenant's name may contain only/, 'a faulty name is logged');
    logs($t, qr/revoked:7: this line revokes nothing: tenant=NAME must be the last/,     'and so is the wrong order');
    is statuses($own,    qw(acme globex)), 'revoked valid',   "one tenant's link, though the other's has the same id";
    is statuses($common, qw(acme globex)), 'revoked revoked', 'a link for all';
    is statuses($sessions{$_}[0], 'acme') . ' ' . statuses($sessions{$_}[1], 'globex'), 'revoked valid', "$_: only that tenant's session ends" for sort keys %sessions;
};

subtest 'deleting keys' => sub {
    my @sessions = map { play(gone => $_) } qw(cookie path playlist);
    my $all      = sub { join ' ', map { statuses($_, 'gone') } jwt_of('gone', '/a'), jwt_of('gone__k2', '/a'), @sessions };
    is $all->(), 'valid valid valid valid valid', 'two keys and three sessions';
    unlink "$dir/keys/gone";
    ok $t->reload, 'one key is deleted';
    is $all->(), 'bad_signature valid valid valid valid', 'its links end';

    $t->write('edge/gone__k1' => key_of('edge gone'));
    unlink "$dir/keys/gone__k2";
    ok $t->reload, "the last key in the rule's directory is deleted";
    is $all->(), 'denied denied denied denied denied', 'the sessions end, though the tenant has a key elsewhere';
    unlink "$dir/edge/gone__k1";
    ok $t->reload, 'the last key of all is deleted';
    is $all->() . ' ' . statuses('/open/a', 'gone'), 'denied denied denied denied denied denied', 'the tenant is unknown';
};

subtest 'with no key directory' => sub {
    my $rule = 'default: { algorithm: jwt, secretFile: keys/acme, viewer: sub }';
    $t->write('policy.yaml' => "tenant: \$http_x_tenant\nrevocations: revoked\n$rule");
    ok $t->reload, 'all tenants share a key';
    is statuses(jwt_of('acme', '/a', sub => 42), qw(acme anyone .. a/b a__b)), 'revoked valid denied denied denied', 'every valid name is a tenant';
    for ([acme => 'revoked'], [globex => 'valid']) {
        $t->write('policy.yaml' => "tenant: $_->[0]\nrevocations: revoked\n$rule")->reload;
        $t->verdict_is(jwt_of('acme', '/a', sub => 42), $_->[1], "the fixed tenant $_->[0] takes only its own entries from a shared list");
    }
    $t->write('policy.yaml' => "revocations: revoked\n$rule")->reload;
    $t->verdict_is(jwt_of('acme', '/a', sub => 42), 'valid', 'a policy with no tenants takes none');
};

for (
    ['default: { algorithm: jwt, keyDirectory: keys }',                                qr/keyDirectory: needs "tenant"/],
    ['{ tenant: $host, default: { algorithm: jwt, keyDirectory: absent } }',           qr/cannot use \S+absent: /],
    ['{ tenant: $host, default: { algorithm: jwt, keyDirectory: revoked } }',          qr/it is not a directory/],
    ['{ tenant: $host, default: { algorithm: s3, keyDirectory: keys, keys: [] } }',    qr/keyDirectory/],
    ['{ tenant: ../$host, default: { algorithm: deny } }',                             qr/tenant: a tenant's name may contain only/],
    ['{ tenant: a__b, default: { algorithm: deny } }',                                 qr/tenant: a tenant's name cannot contain __/],
    ['{ tenant: $nothing_sets_this, default: { algorithm: deny } }',                   qr/nothing_sets_this/],
    ['{ tenant: $signed_urls_viewer, default: { algorithm: deny } }',                  qr/depend on the verdict/],
) {
    my ($passed, $said) = SignedUrls::Nginx->new->write(key_files('acme'), revoked => '', 'policy.yaml' => $_->[0])->check($TENANT_SERVER);
    like $passed ? 'it passed' : $said, $_->[1], "nginx -t refuses $_->[0]";
}

$t->stop;
done_testing;
