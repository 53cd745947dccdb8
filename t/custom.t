#!/usr/bin/env perl

# custom: its options, and its variables.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::MD5 qw(md5);
use Digest::SHA qw(sha1 sha256 sha384 sha512 hmac_sha1 hmac_sha256 hmac_sha384 hmac_sha512);
use JSON::PP;
use POSIX qw(strftime);
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

sub hmac_md5 {
    my ($text, $key) = @_;
    $key = pack 'a64', $key;
    return md5(($key ^ "\x5c" x 64) . md5(($key ^ "\x36" x 64) . $text));
}
my %hashes = (md5 => \&md5, sha1 => \&sha1, sha256 => \&sha256, sha384 => \&sha384, sha512 => \&sha512, 'hmac-md5' => \&hmac_md5,
    'hmac-sha1' => \&hmac_sha1, 'hmac-sha256' => \&hmac_sha256, 'hmac-sha384' => \&hmac_sha384, 'hmac-sha512' => \&hmac_sha512);
my %formats = (
    decimal      => sub { $_[0] },
    hex          => sub { sprintf '%x', $_[0] },
    milliseconds => sub {"$_[0]999"},
    iso8601      => sub { strftime '%Y-%m-%dT%H:%M:%S+01:00', gmtime $_[0] + 3600 },
);

# Each rule is at the path of its name, and has these options unless it gives others.
my %usual = (algorithm => 'custom', hash => 'hmac-sha256', secret => 'right-secret', template => '$uri|$arg_e', signature => '$arg_s', expires => '$arg_e');
my @issued = (expires => undef, issued => '$arg_t', ttl => '$arg_e', template => '$uri|$arg_t|$arg_e');
my %rules = (
    (map { $_ => [hash => $_, template => '$uri|$arg_e|$secret'] } keys %hashes),
    (map { ($_ => [timeFormat => $_], "tight-$_" => [timeFormat => $_, template => '$uri$arg_e']) } keys %formats),
    hexkey    => [secretEncoding => 'hex',    secret => '00ff10', salt => '5a00', template => '$salt$uri|$arg_e', encoding => 'hex'],
    base64key => [secretEncoding => 'base64', secret => 'AP8Q',   salt => 'WgA=', template => '$salt$uri|$arg_e', encoding => 'base64'],
    salted    => [salt => 'right-salt', template => '$salt$uri|$arg_e|$http_x_user|$cookie_sid'],
    comma     => [expires => undef, template => '$uri|$secure_link_expires'],
    optional  => [requireExpiry => 'false'],
    issued    => [@issued],
    endless   => [@issued, requireExpiry => 'false'],
    fixed     => [@issued, ttl      => 600, template => '$uri|$arg_t'],
    tight     => [@issued, template => '$uri$arg_t$arg_e'],
    own       => [template => '$base_url|$host|$path|$directory|$uri$is_args$args|$request_uri|${arg_u}'],
    target    => [template => '$uri$is_args$args|$secure_link_expires', expires => undef],
    header    => [signature => '$http_x_token', expires => undef, template => '$uri|$secure_link_expires'],
    mapped    => [template => '$uri|$end', requireExpiry => 'false'],
    loop      => [template => '$uri|$arg_e|$verdict'],
    bound     => [template => '$uri|$arg_e|$remote_addr',        session => { secret => 'session-secret' }],
    binary    => [template => '$uri|$arg_e|$binary_remote_addr', session => { secret => 'session-secret' }],
    limited   => [methods => ['GET'], maxTtl => 1000, secret => undef, keys => [map { { name => $_, secret => "$_-secret" } } qw(right old)]],
    chain     => [signature => '$cookie_s', fallback => { algorithm => 'cloudflare', secret => 'right-secret' }],
);
my $policy = JSON::PP->new->canonical->pretty->encode({ default => { algorithm => 'deny' }, exceptions => [map {
    my %rule = (%usual, path => "/$_/", @{ $rules{$_} });
    +{ map { $_ => $rule{$_} } grep { defined $rule{$_} } keys %rule };
} sort keys %rules] });

my $t = SignedUrls::Nginx->new->write('policy.json' => $policy)->start(<<'END');
map $arg_e $end { default $arg_e; }
map $signed_urls_status $verdict { default ""; }
server {
    listen 127.0.0.1:%%PORT%%;
    set_real_ip_from 127.0.0.1;
    signed_urls_config policy.json;
    signed_urls_base_url https://cdn.example.com;
    location /loop/map-first { set $early $verdict; }
    location /loop/status-first { set $early $signed_urls_status; }
    location /own/ { rewrite ^ /echo?u=rewritten break; proxy_pass http://127.0.0.1:%%PORT_origin%%; }
}
END
$t->serve(map { ("/$_/a", "/$_/a1", "/$_/a.m3u8") } keys %rules);
my $end = time + 600;

sub mac { return unpadded(hmac_sha256($_[0], $_[1] // 'right-secret')) }

for my $hash (sort keys %hashes) {
    my $digest = sub { $hashes{$hash}->("$_[0]|$_[1]|$_[2]", $hash =~ /hmac/ ? $_[2] : ()) };
    $t->basics($hash => "/$hash/x/file", sub { my %link = @_; "$link{sent_path}?s=" . unpadded($digest->(@link{qw(path expires secret)})) . "&e=$link{sent_expires}" });
    my $bytes = $digest->("/$hash/a", $end, 'right-secret');
    $t->verdict_is("/$hash/a?e=$end&s=$_", 'valid',     "$hash: in another encoding") for unpack('H*', $bytes), uc unpack('H*', $bytes), escape(base64($bytes));
    $t->verdict_is("/$hash/a?e=$end&s=$_", 'malformed', "$hash: shortened")           for unpack('H*', substr $bytes, 1), unpadded(substr $bytes, 1);
}
for my $format (sort keys %formats) {
    my $write = $formats{$format};
    $t->basics($format => "/$format/x/file", sub {
        my %link = @_;
        "$link{sent_path}?s=" . mac("$link{path}|" . $write->($link{expires}), $link{secret}) . '&e=' . $write->($link{sent_expires});
    });
    my ($path, $time) = ("/tight-$format/a", $write->($end));
    my $mac = mac("${path}1$time");
    $t->verdict_is("${path}1?s=$mac&e=" . escape($time),                  'valid',     "$format: a time that touches the path");
    $t->verdict_is("$path?s=$mac&e=1$time",                               'malformed', "$format: a digit moved into the time");
    $t->verdict_is("${path}1" . ($time =~ s/^(.)/$1?s=$mac&e=/r),         'malformed', "$format: a digit moved out of it");
    $t->verdict_is("/$format/a?e=soon&s=" . mac("/$format/a|soon"), 'malformed', "$format: no time");
}

my ($now, $past) = (time, time - 700);
my $own = "https://cdn.example.com|cdn.example.com|/own/a%20b/c|/own/a b/|/own/a b/c?U=x%20y&e=$end|/own/a%20b/c?U=x%20y&e=$end|x%20y";
my @user = (headers => ['X-User: private-user'], cookie => 'sid=private-cookie');
my $salted = "/salted/a?e=$end&s=" . mac("right-salt/salted/a|$end|private-user|private-cookie");
$t->verdict_is($_->[1], $_->[0], $_->[2]) for (
    (map { ['valid', "/$_/a?e=$end&s=" . mac("Z\0/$_/a|$end", "\0\xff\x10"), "$_: the key and the salt are decoded"] } qw(hexkey base64key)),
    ['valid',         [$salted, @user],                                     'a header and a cookie'],
    ['bad_signature', [$salted, @user, cookie => 'sid=private-other'],      'another cookie'],
    ['bad_signature', $salted,                                              'neither'],
    ['valid',         "/salted/a?e=$end&s=" . mac("right-salt/salted/a|$end||"), 'an empty variable is empty text'],
    ['missing',       "/decimal/a?s=&e=$end",                               'an empty signature'],
    ['malformed',     "/decimal/a?e=$end&e=$end&s=" . mac("/decimal/a|$end"), 'the time twice'],
    ['valid',         '/comma/a?s=' . mac("/comma/a|$end") . "%2C$end",     'the time after a comma'],
    ['malformed',     '/comma/a?s=' . mac('/comma/a|'),                     'no comma'],
    ['malformed',     '/decimal/a?s=' . mac('/decimal/a|'),                 'no time'],
    ['valid',         '/optional/a?s=' . mac('/optional/a|'),               'no time, and none required'],
    ['expired',       "/optional/a?e=$past&s=" . mac("/optional/a|$past"),  'a time that is there still counts'],
    ['bad_signature', '/optional/a?s=' . mac("/optional/a|$past"),          'and cannot be cut off'],
    (map { [$_->[0], "/$_->[1]/a?t=$_->[2]&e=$_->[3]&s=" . mac("/$_->[1]/a|$_->[2]|$_->[3]"), "$_->[1]: issued $_->[2], for '$_->[3]'"] }
        ['valid', 'issued', $past, 1000], ['expired', 'issued', $past, 600], ['valid', 'endless', $past, 0], ['valid', 'endless', $past, ''],
        ['expired', 'endless', $past, 600], ['malformed', 'endless', '', 600], map { ['malformed', 'issued', $now, $_] } 0, '', '-1', '1h', '9' x 20),
    ['valid',         "/fixed/a?t=$now&s=" . mac("/fixed/a|$now"),          'a fixed ttl'],
    ['expired',       "/fixed/a?t=$past&e=9999&s=" . mac("/fixed/a|$past"), 'a fixed ttl is over'],
    ['valid',         "/tight/a?t=$now&e=600&s=" . mac("/tight/a${now}600"), 'path, time and ttl touch'],
    ['not_yet_valid', '/tight/a1?t=7000000006&e=100&s=' . mac('/tight/a17000000006100'), 'all three shifted by a digit'],
    ['valid',         "/own/a%20b/c?U=x%20y&s=" . mac($own) . "&e=$end",    "the policy's own variables are the client's, under a rewrite"],
    ['valid',         '/target/a?s=' . mac("/target/a|$end") . ",$end",     '$is_args does not count the signature'],
    ['valid',         '/target/a?x&s=' . mac("/target/a?x|$end") . ",$end", 'and counts the rest'],
    ['valid',         ['/header/a', headers => ['X-Token: ' . mac("/header/a|$end") . ",$end"]], 'a token in a header'],
    ['valid',         "/mapped/a?e=$end&s=" . mac("/mapped/a|$end"),        'a time that a map signs'],
    ['malformed',     "/mapped/a?E=$past&e=$end&s=" . mac("/mapped/a|$past"), 'the map cannot be shown another time'],
    ['malformed',     "/mapped/a?E=$past&s=" . mac("/mapped/a|$past"),      'nor one that is not checked'],
    (map { ['malformed', "/loop/$_?e=$end&s=" . mac("/loop/$_|$end|"), "a map that leads back to the verdict: $_"] } qw(a map-first status-first)),
    ['wrong_method',  ["/limited/a?e=$end&s=" . mac("/limited/a|$end"), method => 'DELETE'], 'methods'],
    ['too_long',      '/limited/a?e=9000000000&s=' . mac('/limited/a|9000000000'), 'maxTtl'],
    ['valid',         ["/chain/a?e=$end", cookie => 's=' . mac("/chain/a|$end")], 'the signature in a cookie, the time in the query'],
    ['valid',         cloudflare(path => '/chain/a'),                       'a fallback'],
    ['expired',       cloudflare(path => '/chain/a', expires => $past),     'the fallback has the word when only it has a token'],
);
is $t->request("/limited/a?e=$end&s=" . mac("/limited/a|$end", 'old-secret'))->{'x-key'}, 'old', 'the second key';
is $t->request("/issued/a?x=1&t=$now&y&e=600&s=" . mac("/issued/a|$now|600"))->{'x-uri'}, '/issued/a?x=1&y', 'all three parameters are removed';
like $t->log,   qr/leads back to the verdict/, 'the log names the loop';
unlike $t->log, qr/cycle while evaluating/,    'and nginx did not recurse';

for ([bound => '192.0.2.7'], [bound => '::ffff:192.0.2.7'], [binary => "\xc0\0\2\7"]) {
    my ($rule, $address) = @$_;
    my $link   = "/$rule/a.m3u8?e=$end&s=" . mac("/$rule/a.m3u8|$end|$address");
    my $cookie = cookie_of($t->verdict_is([$link, from => '192.0.2.7'], 'valid', "$rule: a link starts a session"));
    $t->verdict_is(["/$rule/a", cookie => $cookie, from => '192.0.2.7'], 'valid',        "$rule: the grant");
    $t->verdict_is(["/$rule/a", cookie => $cookie, from => '192.0.2.8'], 'wrong_client', "$rule: the grant is bound");
}

my @config = ('--config', $t->dir . '/policy.json');
for my $rule (grep { !/^(?:salted|header|mapped|loop)$/ } sort keys %rules) {
    my @client = $rule =~ /bound|binary/ ? qw(--client-ip 127.0.0.1) : ();
    my ($link, $cookie) = succeed($COMMAND, 'sign', @config, '--expires', $end, @client, "https://cdn.example.com/$rule/a?u=1") =~ m{\.com(\S+)\t?(.+)?};
    is join(' ', @{ $t->request($link, cookie => $cookie) }{qw(x-status x-expires)}), "valid $end", "$rule: what sign makes passes, and ends in time";
}
like succeed($COMMAND, 'sign', @config, "/$_->[0]/a"), qr/\?s=$_->[1]&e=\d+$/, "sign's encoding: $_->[0]"
    for [hexkey => '[0-9a-f]{64}'], [base64key => '[\w%]{43,}%3D'], [decimal => '[\w-]{43}'];

my $told = join '', map { @{ run($COMMAND, 'verify', @config, '--header', 'X-User: private-user', '--cookie', $_, $salted) }{qw(out err)} }
    'sid=private-cookie', 'sid=private-other';
like $told, qr/^status +valid.*^ +signed +<secret>\/salted\/a\|$end\|<secret>\|<secret>$/ms, 'verify works out a header and a cookie, and masks them';
unlike $told . $t->log, qr/right-secret|right-salt|private-/, 'no secret, salt or signed header is in a message or the log';

$t->stop;
done_testing;
