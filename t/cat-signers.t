#!/usr/bin/env perl

# Common Access Tokens from npm's @eyevinn/cat and PyPI's cwt, and the command's tokens in both.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::SHA qw(sha256_hex);
use JSON::PP qw(encode_json);
use Math::BigInt;
use MIME::Base64 qw(decode_base64url);
use Test::More;

use SignedUrls::Cat qw($CAT_SECRET);
use SignedUrls::Nginx;
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new->key_pair(ES256 => 'EC')->key_pair(PS256 => 'RSA');
my ($dir, $soon, $BASE) = ($t->dir, time + 600, 'https://cdn.example.com');
succeed(qw(openssl genpkey -algorithm ed25519 -out), "$dir/EdDSA.key");
succeed(qw(openssl pkey -pubout -in), "$dir/EdDSA.key", '-out', "$dir/EdDSA.pem");
$t->write('HS256.key' => $CAT_SECRET, 'HS256.pem' => $CAT_SECRET, 'policy.yaml' => <<"END");
default:
  algorithm: cat
  viewer: sub
  keys:
    - { name: k1, secret: $CAT_SECRET }
    - { name: HS256, secret: $CAT_SECRET }
    - { name: ES256, publicKeyFile: ES256.pem }
    - { name: PS256, publicKeyFile: PS256.pem }
    - { name: EdDSA, publicKeyFile: EdDSA.pem }
END
$t->start(<<"END");
set_real_ip_from 127.0.0.1;
server {
    listen 127.0.0.1:%%PORT%%;
    signed_urls_config policy.yaml;
    signed_urls_base_url $BASE;
    signed_urls_country \$http_x_country;
    add_header X-Status \$signed_urls_status always;
    add_header X-Link \$signed_urls_link;
    location / { empty_gif; }
}
END

local $ENV{NODE_PATH} = "$TARGET/clients/node_modules";
my %libraries = (cwt => ["$TARGET/venv/bin/python", "$ROOT/t/clients/cose.py"], eyevinn => ['node', "$ROOT/t/clients/cat.cjs"]);

sub ask {
    my ($library, @orders) = @_;
    return split /\n/, succeed({ input => join '', map { encode_json({ secret => $CAT_SECRET, %$_ }) . "\n" } @orders }, @{ $libraries{$library} });
}

sub sign { return succeed($COMMAND, 'sign', '--config', "$dir/policy.yaml", '--expires', $soon, @_) =~ s/^\Q$BASE\E|\n//gr }

my @ALGS  = qw(HS256 ES256 PS256 EdDSA);
my @PATHS = ('/v/a.mp4', '/v/my%20film%20%C3%A9.mp4', '/v/a+b,c;d=e@f', '/v/100%25%3F%23');
my @CLIENT = (from => '192.0.2.7', headers => ['X-Device: tv-1', 'X-Country: GB']);

subtest '@eyevinn/cat' => sub {
    my $under = { path => { 'prefix-match' => '/v/' } };
    my @cases = (
        (map { ['valid', $_, catu => { path => { 'exact-match' => $_ } }] } @PATHS),
        ['valid', '/v/a.ts', catu => { scheme => { 'exact-match' => 'https' }, host => { 'suffix-match' => '.example.com' }, extension => { 'exact-match' => '.ts' } }],
        ['valid', '/v/a.ts', catu => { 'parent-path' => { 'sha256-match' => sha256_hex('/v') }, stem => { 'regex-match' => ['^a$'] } }],
        ['valid', '/v/a', catm => ['GET'], catnip => ['2001:db8::/32', '192.0.2.0/24', 64_496], catgeoiso3166 => ['GB'], cath => { 'x-device' => { 'prefix-match' => 'tv' } }],
        ['valid', '/v/a', catr => { type => 'header', expadd => 120, deadline => 60 }, cti => 'ab' x 16],
        ['out_of_scope', '/w/a'],
        ['wrong_client', '/v/a', catnip    => ['192.0.2.8']],
        ['wrong_method', '/v/a', catm      => ['PUT']],
        ['malformed',    '/v/a', catreplay => 1],
    );
    my ($untagged, @tokens) = ask(eyevinn => { claims => { exp => $soon, catu => $under }, expectCwtTag => \0 },
        map { +{ claims => { exp => $soon, catu => $under, @$_[2 .. $#$_] } } } @cases);
    $t->verdict_is(["$_->[1]?CAT=" . shift(@tokens), @CLIENT], $_->[0], "$_->[1] is $_->[0]") for @cases;
    $t->verdict_is("/v/a?CAT=$untagged", 'malformed', 'its default output is no CWT');
    my ($token) = sign('--claim', 'iss=shop', '--prefix', '/v/', "$BASE/v/a") =~ /CAT=(.*)/;
    my @answers = ask(eyevinn => map { +{ token => $token, url => "$BASE$_" } } '/v/b', '/w/b');
    is $answers[0],   'valid', 'it accepts the command\'s token';
    isnt $answers[1], 'valid', 'and reads its prefix';
};

subtest 'cwt' => sub {
    my @orders = map { +{ alg => $ALGS[$_], kid => $ALGS[$_], key => "$dir/$ALGS[$_].key", exp => $soon, path => $PATHS[$_] } } 0 .. $#ALGS;
    my ($misnamed, $unknown, @tokens) = ask(cwt => (map { +{ %{ $orders[0] }, kid => $_ } } 'ES256', 'nobody'), @orders);
    for (0 .. $#ALGS) {
        $t->verdict_is("$PATHS[$_]?CAT=$tokens[$_]", 'valid',        $ALGS[$_]);
        $t->verdict_is("/other?CAT=$tokens[$_]",     'out_of_scope', "$ALGS[$_] for another file");
        $t->verdict_is("$PATHS[$_]?CAT=" . unpadded(decode_base64url($tokens[$_]) =~ s{/v/}{/w/}r), 'bad_signature', "$ALGS[$_] altered");
    }
    $t->verdict_is("$PATHS[0]?CAT=$misnamed", 'bad_signature', 'a public key checks no MAC');
    $t->verdict_is("$PATHS[0]?CAT=$unknown",  'unknown_key',   'an unknown kid');

    # Anyone can turn an ECDSA signature into a second valid one, by negating s.
    my $order   = Math::BigInt->from_hex('ffffffff00000000ffffffffffffffffbce6faada7179e84f3b9cac2fc632551');
    my $message = decode_base64url($tokens[1]);
    my $negated = substr($message, 0, -32) . substr "\0" x 32 . ($order - Math::BigInt->from_bytes(substr $message, -32))->to_bytes, -32;
    my @ids     = map { $t->verdict_is("$PATHS[1]?CAT=" . unpadded($_), 'valid', 'an ES256 signature')->{'x-link'} } $message, $negated;
    is $ids[0], $ids[1], 'both signatures are one link';

    my @signed = map { sign('--key', $_, $_ eq 'HS256' ? () : ('--private-key', "$dir/$_.key"), "$BASE/v/a b") =~ /CAT=(.*)/ } @ALGS;
    is_deeply [ask(cwt => map { +{ alg => $_, kid => $_, key => "$dir/$_.pem", token => shift @signed } } @ALGS)], [('/v/a%20b') x @ALGS], 'it reads the command\'s tokens';
};

subtest 'the flags of sign' => sub {
    my $link = sign(qw(--method GET --client-ip 192.0.2.7 --country GB --viewer ann), "$BASE/v/a");
    $t->verdict_is([$link, @CLIENT], 'valid', 'the client that it is for');
    $t->verdict_is([$link, @CLIENT, from    => '192.0.2.8'],       'wrong_client', '--client-ip');
    $t->verdict_is([$link, @CLIENT, headers => ['X-Country: FR']], 'wrong_client', '--country');
    $t->verdict_is([$link, @CLIENT, method  => 'DELETE'],          'wrong_method', '--method');
    $t->verdict_is(sign('--not-before', $soon - 60, "$BASE/v/a"), 'not_yet_valid', '--not-before');
    like run($COMMAND, 'sign', '--config', "$dir/policy.yaml", qw(--claim plan=pro), "$BASE/v/a")->{err}, qr/only iss, sub and aud/, 'another claim';
};

$t->stop;
done_testing;
