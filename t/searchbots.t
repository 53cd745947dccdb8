#!/usr/bin/env perl

# Crawlers, by their address.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new->serve('/file')->write(
    'bots.json' => '{"creationTime": "x", "prefixes": [{"ipv4Prefix": "198.51.100.0/27", "note": 1}, {"ipv6Prefix": "2001:db8:10::/64"}]}',
    'bots.txt'  => "\xef\xbb\xbf# ours\r\n203.0.113.0/24\r\n203.0.113.8/29 # nested\r\n\r\n",
    'many.txt'  => join('', map { sprintf "10.%d.%d.0/25\n", $_ >> 8, $_ & 255 } 0 .. 9999),
    'empty.txt' => "# nothing yet\n",
    'none.json' => '{"prefixes": []}',
    'page.txt'  => "192.0.2.0/24\n<html>\n",
);
my $http = 'server { listen 127.0.0.1:%%PORT%%; set_real_ip_from 127.0.0.1; signed_urls_config policy.yaml; }';

for (['empty.txt', 'empty.txt is empty'], ['none.json', 'none.json is empty'], ['page.txt', 'page.txt:2: not an address'], ['absent.txt', 'absent.txt: no such file']) {
    my ($file, $message) = @$_;
    my ($passed, $said) = $t->write('policy.yaml' => "default: { algorithm: searchbots, rangeFiles: $file }")->check($http);
    like $passed ? 'it passed' : $said, qr/policy.yaml:1: default.rangeFiles: .*\Q$message/, "nginx -t names $file";
}

$t->write('policy.yaml' => <<'END')->start($http);
default:
  algorithm: cloudflare
  secret: right-secret
  fallback: { algorithm: searchbots, ranges: 192.0.2.7, rangeFiles: [bots.json, bots.txt, many.txt] }
exceptions:
  - { path: /alone, algorithm: searchbots, ranges: [192.0.2.0/24] }
END

is $t->verdict_is(['/file', from => $_], 'valid', "$_ is a crawler")->{'x-algorithm'}, 'searchbots', 'by the fallback'
    for qw(192.0.2.7 ::ffff:192.0.2.7 198.51.100.0 198.51.100.31 2001:db8:10::5 203.0.113.255 10.0.0.0 10.20.3.127 10.39.15.1);
$t->verdict_is(['/file', from => $_], 'missing', "$_ needs a link") for qw(192.0.2.8 198.51.100.32 2001:db8:11::5 10.20.3.128 10.39.16.1 ::c000:207);
$t->verdict_is(['/file', headers => ['User-Agent: Googlebot/2.1']], 'missing', 'User-Agent is no evidence');
$t->verdict_is(cloudflare(path => '/file', expires => time - 9), 'expired', "a visitor's refusal keeps its reason");
$t->verdict_is('/alone', 'wrong_client', 'without a chain');

$t->stop;
done_testing;
