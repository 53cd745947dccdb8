#!/usr/bin/env perl

# The cloudflare algorithm, and links as people really send them.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::SHA qw(hmac_sha256);
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new->write('policy.yaml' => <<'END')->start(<<'END');
algorithms:
  - { name: CLOUDFLARE, path: /data, secret: right-secret }
  - { name: cloudflare, path: /named, secret: 0012345, queryParamTokenName: sig, queryParamExpiryName: until }
  - { name: cloudflare, path: /lenient, secret: right-secret, leeway: 300 }
END
server { listen 127.0.0.1:%%PORT%%; signed_urls_config policy.yaml; }
END

$t->basics(cloudflare => '/data/a/file.mp4', \&cloudflare);
$t->basics('renamed parameters', '/named/a/file.mp4', sub { cloudflare(@_) =~ s/mac=/sig=/r =~ s/expiry=/until=/r },
    secret => '0012345', wrong => '12345');

my $path = '/data/a/file.mp4';
my $good = cloudflare(path => $path);
my $soon = time + 600;
is $t->verdict_is(cloudflare(path => $path, expires => "${soon}999"), 'valid', 'milliseconds')->{'x-expires'}, $soon,
    'are shown as seconds';
$t->verdict_is(cloudflare(path => $path, expires => (time - 5) . '000'), 'expired', 'milliseconds in the past');
$t->verdict_is(cloudflare(path => $path, expires => $_), 'malformed', "the time '$_'") for "${soon}0", "+$soon", '-1', '', '1e10';

$t->serve('/lenient/file');
$t->verdict_is(cloudflare(path => '/lenient/file', expires => time - 100), 'valid',   'within the leeway');
$t->verdict_is(cloudflare(path => '/lenient/file', expires => time - 400), 'expired', 'past the leeway');

my ($expires) = grep { base64(hmac_sha256("$path\@$_", 'right-secret')) =~ m{\+.*/} } $soon .. $soon + 1000;
my $mac = base64(hmac_sha256("$path\@$expires", 'right-secret'));
my %spellings = (
    'a raw +'            => $mac,
    'no padding'         => $mac =~ tr/=//dr,
    'base64url'          => $mac =~ tr{+/}{-_}r,
    'mixed alphabets'    => $mac =~ tr{+}{-}r,
    'lower-case escapes' => escape($mac) =~ s/(%..)/\L$1/gr,
);
$t->verdict_is("$path?mac=$spellings{$_}&expiry=$expires", 'valid', $_) for sort keys %spellings;
$t->verdict_is("$path?mac=$_&expiry=$expires", 'malformed', 'a signature of length ' . length)
    for '', substr($mac, 0, 4), substr($mac, 0, 40), substr($mac, 0, 43) . 'AAAAA';

my ($token) = $good =~ /\?(.*)/;
is $t->verdict_is("$path?utm_source=a+b&$token&fbclid=%2F&&x", 'valid', 'tracking parameters')->{'x-uri'},
    "$path?utm_source=a+b&fbclid=%2F&&x", 'are kept byte for byte';
is $t->verdict_is("$path?xmac=1&mac2=2&MAC=3&$token&expiry_=4", 'valid', 'names that resemble the token')->{'x-uri'},
    "$path?xmac=1&mac2=2&MAC=3&expiry_=4", 'are kept too';
is $t->verdict_is("$good&$_", 'malformed', "a second $_")->{'x-uri'}, $path, 'and both are left out of the variable'
    for 'mac=x', 'expiry=1', 'mac';
$t->verdict_is($good =~ s/mac=/MAC=/r, 'missing', 'names are case-sensitive');

for ([' ', '%20'], ['+', '+'], ['+', '%2B'], ['%', '%25'], ['?', '%3F'], ['#', '%23'], ["\xe4\xb8\xad", '%E4%B8%AD'], ["\xff", '%FF'], ["\xff", "\xff"]) {
    my ($name, $sent) = map {"/data/a${_}b"} @$_;
    $t->serve($name);
    is $t->body(cloudflare(path => $sent)), $name, 'signed as sent: ' . escape($sent);
    is $t->body(cloudflare(path => $name, sent_path => $sent)), $name, 'signed before encoding';
}
$t->serve('/data/a/b', '/data/a%20b');
is $t->body(cloudflare(path => '/data/a%2Fb')), '/data/a/b', 'an encoded slash';
$t->verdict_is(cloudflare(path => '/data/a%20b', sent_path => '/data/a%2520b'), 'bad_signature',
    'a link for "a b" does not open "a%20b"');

$t->stop;
done_testing;
