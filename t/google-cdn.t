#!/usr/bin/env perl

# Google Cloud CDN's URLs, prefixes and cookies.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::SHA qw(hmac_sha1);
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new->write('policy.yaml' => <<"END")->start(<<'END');
default: { algorithm: google-cdn, keys: [{ name: k1, secret: ${\ base64url('right-secret')} }] }
END
server { listen 127.0.0.1:%%PORT%%; signed_urls_config policy.yaml; }
END
my $base = $t->base;

# Also takes prefix (a URL), cookie, key and query.
sub google {
    my %link = (key => 'k1', query => '', link_defaults(path => '/v/a/file', @_));
    my $glue = $link{cookie} ? ':' : '&';
    my ($signed, $sent) = map { join $glue, ($link{prefix} ? 'URLPrefix=' . base64url($link{prefix}) : ()), "Expires=$_", "KeyName=$link{key}" }
        @link{qw(expires sent_expires)};
    my $token = "$sent${glue}Signature=" . base64url(hmac_sha1(($link{prefix} ? '' : "$base$link{path}?$link{query}") . $signed, $link{secret}));
    return $link{cookie} ? [$link{sent_path}, cookie => "Cloud-CDN-Cookie=$token"] : "$link{sent_path}?$link{query}$token";
}

my @prefix = (prefix => "$base/v/a/");
$t->basics(URL    => '/v/a/file', \&google);
$t->basics(prefix => '/v/a/file', sub { google(@prefix, @_) }, moved => 'out_of_scope');
$t->basics(cookie => '/v/a/file', sub { google(@prefix, cookie => 1, @_) }, moved => 'out_of_scope');

is $t->verdict_is(google(query => 'a=1&'), 'valid', 'a URL with a query')->{'x-uri'}, '/v/a/file?a=1', 'keeps it';
is $t->verdict_is(google(@prefix, query => 'a=1&') . '&b=2', 'valid', 'a prefix anywhere in the query')->{'x-uri'}, '/v/a/file?a=1&b=2', 'keeps the rest';
my ($stale, $good) = map { google(@prefix, cookie => 1, expires => time + $_)->[2] } -9, 600;
$t->verdict_is($_->[0], $_->[1], $_->[2]) for (
    [google(query => 'a=1&') =~ s/a=1/a=2/r,          'bad_signature', "a URL's query is signed"],
    [google() . '&a=1',                               'malformed',     'and nothing may follow it'],
    [google(@prefix) =~ s/=(?=&|=|$)/%3D/gr,          'valid',         'encoded padding'],
    [google(key => 'k2'),                             'unknown_key',   'an unknown key'],
    [[google(), host => 'other.example'],             'bad_signature', 'a URL at another host'],
    [[google(@prefix), host => 'other.example'],      'out_of_scope',  'a prefix at another host'],
    [google(@prefix, path => '/v/a/../b/file'),       'malformed',     'climbing out of a prefix'],
    [['/v/a/file', cookie => "$stale; $good"],        'valid',         'a stale cookie ahead of a good one'],
    [[google(expires => time - 9), cookie => $good],  'valid',         'an old link beside a good cookie'],
);

$t->stop;
done_testing;
