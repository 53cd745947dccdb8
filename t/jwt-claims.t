#!/usr/bin/env perl

# How a JWT's claims are matched with the policy's, and shown in variables.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Jwt;
use SignedUrls::Nginx;

my $t = SignedUrls::Nginx->new->write('policy.yaml' => <<"END")->start(<<'END');
default: &jwt { algorithm: jwt, secret: $JWT_SECRET }
exceptions:
  - { <<: *jwt, path: /nested, claims: { realm_access.roles: viewer } }
  - { <<: *jwt, path: /url, claims: { "https://example.com/app.plan": gold } }
  - { <<: *jwt, path: /list, claims: { aud: [cdn, \$arg_aud] } }
  - { <<: *jwt, path: /scope, claims: { scope: [read media, admin] } }
  - { <<: *jwt, path: /words, claims: { other: read } }
  - { <<: *jwt, path: /ordered, claims: { scope: org \$http_x_org project \$http_x_project } }
  - { <<: *jwt, path: /variable, claims: { scope: \$http_x_scope } }
  - { <<: *jwt, path: /exposed, exposeClaims: [a, b, org.id, "cognito:Groups"] }
END
server {
    listen 127.0.0.1:%%PORT%%;
    signed_urls_config policy.yaml;
    location / { empty_gif; }
    location /exposed {
        add_header X-Claims "$signed_urls_claim_a|$signed_urls_claim_b|$signed_urls_claim_org_id|$signed_urls_claim_cognito_groups|$signed_urls_claim_exp" always;
        empty_gif;
    }
}
END

sub with_claims { return "$_[0]?token=" . jwt_of_json(sprintf '{"exp":%d,"path":"/*",%s}', time + 600, $_[1]) }

for (
    ['/nested', '"realm_access":{"roles":["a","viewer"]}',               'valid'],
    ['/nested', '"realm_access.roles":"viewer"',                         'valid'],
    ['/nested', '"realm_access":{"roles":["a"]}',                        'out_of_scope'],
    ['/nested', '"realm_access":[{"roles":"viewer"}]',                   'out_of_scope'],
    ['/nested', '"realm_access":"viewer","roles":"viewer"',              'out_of_scope'],
    ['/nested', '"realm":{"access":{"roles":"viewer"}}',                 'out_of_scope'],
    ['/nested', '"realm_access":{"roles":"a","roles":"viewer"}',         'malformed'],
    ['/nested', '"realm_access":{"roles":"viewer"},"realm_access":{}',   'malformed'],
    ['/url',    '"https://example.com/app.plan":"gold"',                 'valid'],
    ['/url',    '"https:\/\/example.com\/app":{"plan":"gold"}',          'valid'],
    ['/list',   '"aud":["web","cdn"]',                                   'valid'],
    ['/list',   '"aud":"web"',                                           'out_of_scope'],
    ['/list',   '"aud":""',                                              'out_of_scope'],
    ['/scope',  '"scope":"media openid read"',                           'valid'],
    ['/scope',  '"scope":["read","media"]',                              'valid'],
    ['/scope',  '"scope":"openid admin"',                                'valid'],
    ['/scope',  '"scope":"read"',                                        'out_of_scope'],
    ['/scope',  '"scope":"read media:all"',                              'out_of_scope'],
    ['/words',  '"other":"read write"',                                  'out_of_scope'],
    ['/variable', '"scope":"a  b"',                                      'out_of_scope'],
) {
    $t->verdict_is(with_claims(@$_[0, 1]), $_->[2], "$_->[0]: $_->[1]");
}
$t->verdict_is(with_claims('/list', '"aud":"web"') . '&aud=web', 'valid', 'a later value of a list');
for ([1, 2, 'valid'], [2, 1, 'out_of_scope']) {
    my $request = [with_claims('/ordered', '"scope":"org 1 project 2"'), headers => ["X-Org: $_->[0]", "X-Project: $_->[1]"]];
    $t->verdict_is($request, $_->[2], "a scope with a variable among its words must match exactly: @$_[0, 1]");
}
for (['b', 'valid'], ['a b c', 'valid'], ['c a', 'out_of_scope']) {
    $t->verdict_is([with_claims('/variable', '"scope":"a b c"'), headers => ["X-Scope: $_->[0]"]], $_->[1], "a variable in scope is one word, or an exact match: $_->[0]");
}

sub cause { return (run($COMMAND, 'verify', '--config', $t->dir . '/policy.yaml', with_claims(@_))->{out} =~ /^likely cause +(.*)/m)[0] }
is cause('/nested', '"realm_access":{"roles":["a"]}'), 'the claim realm_access.roles is ["a"], and the policy asks for "viewer"', 'verify shows a nested claim';
is cause('/scope', '"scope":"read"'), 'the claim scope is "read", and the policy asks for "read media" or "admin"', 'and each value of a list';

sub exposed { return $t->request('/exposed?token=' . jwt(@_))->{'x-claims'} }
is exposed(a => 'gold', b => \1, org => { id => 7 }, 'cognito:Groups' => ['x', 'y,z']), 'gold|true|7|x,y%2Cz|', 'only the claims in exposeClaims are shown';
is exposed(a => { c => 1 }, b => undef), '||||', 'an object and null are empty';
is exposed(a => 'x' x 100, b => 'y' x 28), 'x' x 100 . '|' . 'y' x 28 . '|||', '128 bytes fit';
is exposed(a => 'x' x 100, b => 'y' x 29, org => { id => 7 }), 'x' x 100 . '||7||', 'a claim that does not fit is empty, and a later one may fit';
is exposed(a => "\n" x 43), '||||', 'escapes count';
is exposed(a => 'gold', exp  => time - 9), '||||', 'an expired token shows nothing';
is exposed(a => 'gold', path => '/other'), '||||', 'nor does one for another path';
$t->stop;

for (
    ['exposeClaims: [a.b, A_b]',                    qr/an earlier claim is \$signed_urls_claim_a_b too/],
    ['exposeClaims: [' . join(',', 1 .. 17) . ']', qr/more than 16 claims/],
    ['claims: { a: [] }',                           qr/each claim must have a value/],
    ['claims: { a: [b, [c]] }',                     qr/each claim must have a value/],
    ['claims: { a: [b, $arg_c] }, session: { secret: session-secret }', qr/cannot be held to \$arg_c/],
) {
    $t->write('policy.yaml' => "default: { algorithm: jwt, secret: $JWT_SECRET, $_->[0] }");
    my $result = run($COMMAND, 'check', $t->dir . '/policy.yaml');
    like "$result->{exit} $result->{out}$result->{err}", qr/\A1 .*$_->[1]/s, "refused: $_->[0]";
}
done_testing;
