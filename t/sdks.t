#!/usr/bin/env perl

# Links made by the vendors' own SDKs and other people's, offline and with throwaway keys.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use JSON::PP qw(encode_json);
use Test::More;

use SignedUrls::Nginx;

my $t = SignedUrls::Nginx->new->key_pair(RSA => 'RSA')->key_pair(EC => 'EC');
$t->write('policy.yaml' => <<'END')->start(<<'END');
default: { algorithm: cloudfront, keys: [{ name: RSA, publicKeyFile: RSA.pem }, { name: EC, publicKeyFile: EC.pem }] }
exceptions:
  - &akamai { path: /plain/, algorithm: akamai, secret: aabbccdd }
  - { <<: *akamai, path: /early/, escapeEarly: true }
  - { <<: *akamai, path: /sha1/, hash: sha1, salt: pepper }
  - { <<: *akamai, path: /md5/, hash: md5 }
  - { <<: *akamai, path: /query/, signQuery: true }
  - { <<: *akamai, path: /early-query/, signQuery: true, escapeEarly: true }
END
server {
    listen 127.0.0.1:%%PORT%%;
    set_real_ip_from 127.0.0.1;
    signed_urls_config policy.yaml;
    signed_urls_base_url https://cdn.example.com;
    location / { empty_gif; }
}
END

local $ENV{NODE_PATH} = "$TARGET/clients/node_modules";
my %sdks = (Python => ["$TARGET/venv/bin/python", "$ROOT/t/clients/sdk.py"], Node => ['node', "$ROOT/t/clients/sdk.cjs"]);
my $base = 'https://cdn.example.com';
my $soon = time + 600;

# Each case is a status, a target and an order. $request makes a request of what the SDK printed.
sub check {
    my ($sdk, $vendor, $request, @cases) = @_;
    my @orders = map { { expires => $soon, @$_[2 .. $#$_] } } @cases;
    my @signed = split /\n/, succeed({ input => join '', map { encode_json($_) . "\n" } @orders }, @{ $sdks{$sdk} }, $vendor);
    for my $index (0 .. $#cases) {
        my ($status, $target, %order) = @{ $cases[$index] };
        my $name = join ' ', $sdk, $vendor, $target, map {"$_=$order{$_}"} grep { !/^(?:url|key|keyFile|path)$/ } sort keys %order;
        $t->verdict_is([$request->($signed[$index], $target, %order), from => '192.0.2.1'], $status, $name);
    }
    return;
}

my @cloudfront = (
    (map { ['valid', $_] } '/v/a.mp4', '/v/a%20b/%E4%B8%AD.mp4', '/v/a+b.mp4', '/v/a.mp4?w=1&h=2', '/v/a.mp4?response-content-disposition=a%3B%20b'),
    ['expired',       '/v/a.mp4',     expires  => time - 9],
    ['valid',         '/v/a.mp4?w=1', start    => time - 9],
    ['not_yet_valid', '/v/a.mp4',     start    => time + 300],
    ['valid',         '/v/a.mp4',     ip       => '192.0.2.0/24'],
    ['valid',         '/v/a.mp4',     ip       => '192.0.2.1'],
    ['wrong_client',  '/v/a.mp4',     ip       => '198.51.100.0/24'],
    ['valid',         '/v/b/a.mp4',   resource => "$base/v/*"],
    ['valid',         '/v/a.mp4?w=1', resource => 'http*://*.example.com/v/*'],
    ['out_of_scope',  '/w/a.mp4',     resource => "$base/v/*"],
);
sub cloudfront_request {
    my ($signed, $target, %order) = @_;
    return $order{cookies} ? ($target, cookie => $signed) : $signed =~ s/^\Q$base//r;
}

for my $key (qw(RSA EC)) {
    for my $variant (['Python'], map { (['Node', @$_], ['Node', @$_, cookies => 1]) } [], [hash => 'SHA256']) {
        my ($sdk, @more) = @$variant;
        check($sdk, cloudfront => \&cloudfront_request,
            map { [@$_, url => "$base$_->[1]", keyName => $key, keyFile => $t->dir . "/$key.key", @more] } @cloudfront);
    }
}

# This package signs no link that has ended, and knows no start. Its URL is its resource.
# It form-encodes a link's query after it has signed it, so the query must come in that form.
for my $cookies (0, 1) {
    my @cases = grep { !$_->[2] || $_->[2] eq 'ip' || $cookies && $_->[2] eq 'resource' } @cloudfront;
    @cases = ((grep { $_->[1] !~ /\?.*%20/ } @cases), ['valid', '/v/a.mp4?r=a%3B+b'], ['out_of_scope', '/v/a.mp4?r=a%20b']) if !$cookies;
    check(Node => 'aws-cloudfront-sign', \&cloudfront_request,
        map { [@$_, url => "$base$_->[1]", keyName => 'RSA', keyFile => $t->dir . '/RSA.key', cookies => $cookies] } @cases);
}

my @odd    = ('a', 'a~b', "a!(b)*'", 'a%20b', 'a+b,c=d');
my @akamai = (
    (map { (['valid', "/plain/$_"], ['valid', "/early/$_", escapeEarly => 1]) } @odd),
    ['valid',         '/early/a%20b', path => '/early/a b', escapeEarly => 1],
    ['valid',         '/plain/a%20b', path => '/plain/a b'],
    ['valid',         '/query/a?w=1&h=a%20b'],
    ['valid',         '/early-query/a?w=1&h=a%20b', escapeEarly => 1],
    ['bad_signature', '/query/a?w=2', path => '/query/a?w=1'],
    ['valid',         '/sha1/a',  hash    => 'sha1', salt => 'pepper'],
    ['valid',         '/md5/a',   hash    => 'md5'],
    ['valid',         '/plain/a', id      => 's1', data => 'a~b', start => time - 9, ip => '192.0.2.1'],
    ['valid',         '/early/a', id      => 'a/b', data => 'a b&c', ip => '192.0.2.1', escapeEarly => 1],
    ['wrong_client',  '/plain/a', ip      => '192.0.2.2'],
    ['not_yet_valid', '/plain/a', start   => time + 300],
    ['expired',       '/plain/a', expires => time - 9],
    ['bad_signature', '/plain/a', path    => '/plain/b'],
    ['valid',         '/plain/b/c', acl   => '/plain/*'],
    ['valid',         '/early/b/c', acl   => ['/x/*', '/early/?/*'], escapeEarly => 1],
    ['out_of_scope',  '/plain/b/c', acl   => '/plain/a/*'],
);
for my $sdk (sort keys %sdks) {
    for my $request (sub { $_[1] . ($_[1] =~ /\?/ ? '&' : '?') . "__token__=$_[0]" }, sub { ($_[1], cookie => "__token__=$_[0]") }) {
        check($sdk, akamai => $request, map { [@$_[0, 1], path => $_->[1], key => 'aabbccdd', @$_[2 .. $#$_]] } @akamai);
    }
}

$t->stop;
done_testing;
