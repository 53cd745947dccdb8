#!/usr/bin/env perl

# Cloudflare Images, in both recipes.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::SHA qw(hmac_sha256_hex);
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new->write('policy.yaml' => <<'END')->start(<<'END');
algorithms:
  - &images { name: cloudflare-images, path: /auto, secret: right-secret }
  - { <<: *images, path: /url, message: url }
  - { <<: *images, path: /fields, message: fields }
  - { <<: *images, path: /ever, requireExpiry: false }
  - { <<: *images, path: /only, accountHash: acct, variants: [thumb, hero] }
END
server { listen 127.0.0.1:%%PORT%%; signed_urls_config policy.yaml; }
END

sub by_url {
    my %link = (query => '', link_defaults(@_));
    my $sig  = hmac_sha256_hex("$link{path}?$link{query}exp=$link{expires}", $link{secret});
    return "$link{sent_path}?$link{query}exp=$link{sent_expires}&sig=$sig";
}

sub by_fields {
    my %link = link_defaults(@_);
    my $sig  = hmac_sha256_hex(join('', (split m{/}, $link{path})[-2, -1], $link{expires}), $link{secret});
    return "$link{sent_path}?exp=$link{sent_expires}&sig=$sig";
}

$t->basics("url under $_"    => "/$_/acct/image/thumb", \&by_url)    for qw(auto url);
$t->basics("fields under $_" => "/$_/acct/image/thumb", \&by_fields) for qw(auto fields);
$t->verdict_is(by_fields(path => '/url/acct/image/thumb'), 'bad_signature', 'message: url takes no other');
$t->verdict_is(by_url(path => '/fields/acct/image/thumb'), 'bad_signature', 'nor does message: fields');
$t->verdict_is(by_fields(path => '/auto/deep/acct/image/thumb'), 'bad_signature', 'fields do not reach a deeper folder');

my $with_query = by_url(path => '/auto/acct/image/thumb', query => 'a=1&');
is $t->verdict_is($with_query, 'valid', 'url with a query')->{'x-uri'}, '/auto/acct/image/thumb?a=1', 'which stays';
$t->verdict_is($with_query =~ s/a=1/a=2/r, 'bad_signature', 'and is signed');
$t->verdict_is(by_url(path => "/auto/acct/image/$_"), 'malformed', "the flexible variant $_") for 'w=400', 'a,b', 'w%3D400';

$t->serve('/only/acct/image/hero');
$t->verdict_is(by_fields(path => '/only/acct/image/hero'),  'valid',        'the listed account and variant');
$t->verdict_is(by_fields(path => '/only/other/image/hero'), 'out_of_scope', 'another account');
$t->verdict_is(by_url(path => '/only/acct/image/original'), 'out_of_scope', 'another variant');

sub endless { return $_[0] . ($_[0] =~ /\?/ ? '&' : '?') . 'sig=' . hmac_sha256_hex($_[1] // $_[0], 'right-secret') }

my $image = '/ever/acct/image/thumb';
$t->basics('requireExpiry: false' => $image, \&by_url);
$t->verdict_is($_->[0], $_->[1], $_->[2]) for (
    [endless($image),                                  'valid',         'no exp'],
    [endless("$image?a=1"),                            'valid',         'no exp, and a query'],
    [endless($image) . '&a=1',                         'bad_signature', 'which is signed'],
    [endless('/auto/acct/image/thumb'),                'malformed',     'exp is required by default'],
    [endless("$image?exp="),                           'malformed',     'an empty exp'],
    [endless($image, 'imagethumb'),                    'bad_signature', 'fields always need exp'],
    [by_url(path => $image) =~ s/exp=\d+&//r,          'bad_signature', 'exp cannot be dropped'],
    [by_url(path => $image) =~ s/exp=/%65xp=/r,        'bad_signature', 'nor renamed'],
    [by_fields(path => $image) =~ s/\?exp=(\d+)&/$1?/r, 'bad_signature', 'nor moved into the variant'],
);

$t->stop;
done_testing;
