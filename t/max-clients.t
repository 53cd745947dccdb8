#!/usr/bin/env perl

# The first addresses to use a link own it, over all workers.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use List::Util qw(uniq);
use POSIX ();
use Test::More;

use SignedUrls::Leaks;
use SignedUrls::Nginx;
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new(main => 'worker_processes 4;', expected => 'exited on signal 9')->write('policy.yaml' => <<"END");
default: &one { algorithm: cloudflare, secret: right-secret, maxClients: 1, methods: [GET] }
exceptions:
  - { <<: *one, path: /three/, maxClients: 3 }
  - { <<: *one, path: /chain/, fallback: { algorithm: allow } }
  - { <<: *one, path: /cookie/, session: { secret: session-secret } }
  - { <<: *one, path: /path/, session: { secret: session-secret, carrier: path } }
  - { <<: *one, path: /playlist/, session: { secret: session-secret, carrier: playlist } }
END
my $server = <<"END";
server {
    listen 127.0.0.1:%%PORT%% reuseport;
    listen unix:%%DIR%%/socket;
    set_real_ip_from 127.0.0.1;
    signed_urls_config policy.yaml;
    signed_urls_log_level info;
    keepalive_requests 1000000;
    $SHOW add_header X-Worker \$pid always;
    location /         { empty_gif; }
    location ~ m3u8\$   { }
    location /denied/  { deny 192.0.2.1; empty_gif; }
    location /login/   { auth_request /ask; empty_gif; }
    location /monitor/ { signed_urls monitor; empty_gif; }
    location = /ask    { signed_urls off; proxy_pass http://127.0.0.1:%%PORT_app%%; }
    location = /metrics { signed_urls off; signed_urls_metrics; }
}
server { listen 127.0.0.1:%%PORT_app%%; if (\$http_x_real_ip = 192.0.2.1) { return 401; } return 204; }
END
$t->write(map { ("html/$_/main.m3u8" => "#EXTM3U\n#EXTINF:4,\n1.ts\n") } qw(cookie path playlist))->start($server);

# What each address gets in turn. A number is one in 192.0.2.0/24.
sub from {
    my ($request, @clients) = @_;
    return join ' ', map { status($t, [ref $request ? @$request : $request, from => /^\d+$/ ? "192.0.2.$_" : $_]) =~ s/too_many_clients/no/r } @clients;
}

my $owned = cloudflare(path => '/a');
is from($owned, 1, 2, 1, '::ffff:192.0.2.1'), 'valid no valid valid', 'the first address owns the link';
$t->verdict_is([$owned =~ s/%3D//r . '&a=1', from => '192.0.2.2'], 'too_many_clients', 'in any spelling');
like $t->log, qr/refused: too_many_clients \(the link is in use at/, 'the log says why';
is from(cloudflare(path => '/b'),       2, 1),             'valid no',                         'each link has its own places';
is from(cloudflare(path => '/three/a'), 1, 1, 2, 3, 4, 2), 'valid valid valid valid no valid', 'maxClients: 3';
is from(cloudflare(path => '/c'), qw(2001:db8:0:1::1 2001:db8:0:1:ffff::2 2001:db8:0:2::1)), 'valid valid no', 'IPv6 counts by its /64';
is from(cloudflare(path => '/d'), qw(::1 0.0.0.0)), 'valid no', 'which is never taken for an IPv4 address';
is from(cloudflare(path => '/nat64'), qw(64:ff9b::192.0.2.1 64:ff9b::192.0.2.2 1)), 'valid no valid', 'behind NAT64 the IPv4 address counts';
is from(cloudflare(path => '/local-nat64'), qw(64:ff9b:1::192.0.2.1 64:ff9b:1::192.0.2.2)), 'valid no', 'and under its local prefix the whole address';
is from(cloudflare(path => '/teredo'), qw(2001:0:c633:6401:0:1:3fff:fdfe 2001:0:c633:6401:0:1:3fff:fdfd 1)), 'valid no valid', "Teredo counts by its client's IPv4 address";
is from(cloudflare(path => '/6to4'), qw(2002:c000:201:1::1 2002:c000:201:2::1 2002:c000:202::1)), 'valid valid no', 'and so does 6to4';
is from(cloudflare(path => '/posing'), 1, '2001:db8::192.0.2.1'), 'valid no', 'no other address can pose as an IPv4 one';
is from(cloudflare(path => '/chain/a'), 1, 2) . ' ' . from('/chain/a', 2), 'valid no open', 'no fallback is tried';
like succeed(qw(curl -si --unix-socket), $t->dir . '/socket', 'http://localhost' . cloudflare(path => '/e')), qr/X-Status: too_many_clients/, 'a client with no address is refused';

for (['a HEAD', '/head', 200, method => 'HEAD'], ['a wrong method', '/post', 403, method => 'POST'], ['deny', '/denied/a', 403], ['auth_request', '/login/a', 401]) {
    my ($name, $path, $code, @options) = @$_;
    my $link = cloudflare(path => $path);
    is $t->request($link, from => '192.0.2.1', @options)->{code} . ' ' . from($link, 2, 3), "$code valid no", "$name takes no place";
}
my $watched = cloudflare(path => '/monitor/a');
is join(' ', from($watched, 1, 2), $t->request($watched, from => '192.0.2.2')->{code}), 'valid no 200', 'monitor counts, and refuses nobody';

for my $carrier (qw(cookie path playlist)) {
    my $link    = cloudflare(path => "/$carrier/main.m3u8");
    my $first   = $t->request($link, from => '192.0.2.1');
    my $segment = $carrier eq 'cookie' ? ['/cookie/1.ts', cookie => cookie_of($first)]
        : $carrier eq 'path' ? $first->{location} =~ s/main\.m3u8/1.ts/r : '/playlist/' . ($first->{body} =~ /^(1\.ts.*)/m)[0];
    is from($segment, 2, 1), 'no valid', "$carrier: a session counts under its link";
    is $t->request($link, from => '192.0.2.2')->{'set-cookie'}, undef, 'and another address gets none';
}
my ($brief, $cookie);
for (my $life = 1; !$cookie; $life *= 2) {
    $brief  = cloudflare(path => '/cookie/main.m3u8', expires => time + $life);
    $cookie = cookie_of($t->request($brief, from => '192.0.2.1'));
}

# Under /login/, all have been judged before any has its place.
my @workers;
for my $path (map { ("/race/$_", "/login/$_", "/three/$_") } 1 .. 3) {
    my ($link, @clients) = (cloudflare(path => $path), map { $t->connect } 1 .. 64);
    print { $clients[$_]{socket} } "GET $link HTTP/1.1\r\nHost: a\r\nX-Real-IP: 198.51.100.$_\r\n\r" for 0 .. 63;
    print { $_->{socket} } "\n" for @clients;
    my @answers = map { $_->read_response('GET') } @clients;
    my %count;
    $count{"$_->{code} $_->{'x-status'}"}++ for @answers;
    my $most = $path =~ /three/ ? 3 : 1;
    is_deeply \%count, { '200 valid' => $most, '403 too_many_clients' => 64 - $most }, "64 clients race for $path";
    push @workers, map { $_->{'x-worker'} } @answers;
}
is scalar(uniq @workers), 4, 'over 4 workers';

becomes($t, [$brief, from => '192.0.2.1'], 'expired', 'a link ends');
is from(['/cookie/1.ts', cookie => $cookie], 2, 1), 'no valid', 'and its place lasts with its session';

kill_workers($t);
is from($owned, 2, 1), 'no valid', 'places outlast workers';
ok $t->reload, 'a reload';
is from($owned, 2, 1), 'no valid', 'keeps them';
ok $t->configure("signed_urls_zone 512k; $server")->reload, 'a new size';
is from($owned, 2, 1), 'valid no', 'empties the zone';

ok $t->configure('signed_urls_zone ' . 8 * POSIX::sysconf(POSIX::_SC_PAGESIZE()) . "; $server")->reload, 'the smallest zone';
my $second = do { from($owned, 1); time };
wait_for('the next second', sub { time > $second });
my ($connection, $count, @refused) = ($t->connect, 0);
my $fill = sub { push @refused, grep { $connection->request(cloudflare(path => '/fill/' . $count++), from => '192.0.2.1')->{code} != 200 } 1 .. $_[0] };
$fill->(200);
is metrics($t)->{zone_evictions_total}, 0, 'while there is room, no place goes';
$fill->(200) while $count < 100_000 && metrics($t)->{zone_evictions_total} < $count / 2;
is scalar @refused, 0, "a full zone refuses none of $count new links";
cmp_ok metrics($t)->{zone_evictions_total}, '>=', $count / 2, 'and counts the places that go';
is from($owned, 2, 1), 'valid no', 'the oldest is among them';
$t->stop;

for (['signed_urls_zone 1k;', 'must be a size of'], ['signed_urls_zone big;', 'must be a size of'], ['signed_urls_zone 1m; signed_urls_zone 1m;', 'is duplicate'],
    ['server { signed_urls_zone 1m; }', 'is not allowed here']) {
    like(($t->check($_->[0]))[1], qr/"signed_urls_zone" directive $_->[1]/, $_->[0]);
}
done_testing;
