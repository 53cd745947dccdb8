#!/usr/bin/env perl

# signed_urls_metrics, as Prometheus reads it.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use JSON::PP qw(decode_json);
use Test::More;

use SignedUrls::Leaks;
use SignedUrls::Nginx;
use SignedUrls::Sign;

my $policy = <<"END";
revocations: revoked
default:
  algorithm: cloudflare
  keys: [{ name: new, secret: right-secret }, { name: old, secret: old-secret }]
exceptions:
  - { path: /open/, algorithm: allow }
  - { path: /all/, algorithm: jwt, keys: [{ name: k1, secret: $JWT_SECRET }], viewer: sub, maxClients: 2, session: { secret: session-secret } }
END
my $server = <<"END";
log_subrequest on;
server {
    listen 127.0.0.1:%%PORT%% reuseport;
    signed_urls_config policy.yaml;
    signed_urls_log_level info;
    $SHOW
    location /             { empty_gif; }
    location /monitor/     { signed_urls monitor; empty_gif; }
    location /again/       { try_files /absent /served; }
    location /open/moved   { try_files /absent /served; }
    location /mirrored/    { mirror /copy; empty_gif; }
    location /paged/       { error_page 403 /off/page; }
    location /off/         { signed_urls off; empty_gif; }
    location = /metrics    { signed_urls off; signed_urls_metrics; }
    location = /guarded    { signed_urls_metrics; }
}
END
my $t = SignedUrls::Nginx->new(main => 'worker_processes 3;', expected => 'exited on signal 9');
$t->write('policy.yaml' => $policy, revoked => "viewer bob\nviewer cat 5\n")->start($server);

sub requests { return qq(requests_total{algorithm="$_[0]",status="$_[1]",mode="${\ ($_[2] // 'on')}"}) }
sub key      { return qq(key_uses_total{key="$_[0]"}) }

sub counters {
    my $all = metrics($t);
    return { map { $_ => $all->{$_} } grep { /_total/ && $all->{$_} } keys %$all };
}

sub adds {
    my ($targets, $wanted, $name) = @_;
    my $before = counters();
    send_to_log($t, $_) for @$targets;
    my $after = counters();
    $after->{$_} -= $before->{$_} for keys %$before;
    delete @$after{ grep { !$after->{$_} } keys %$after };
    return is_deeply $after, $wanted, $name;
}

my $page = $t->request('/metrics');
is "$page->{code} $page->{'content-type'}", '200 text/plain; version=0.0.4; charset=utf-8', "the page is in Prometheus's text format";
is_deeply [counters(), metrics($t)->{revocations}], [{}, 2], 'it starts with the list, and no count';
is join(' ', map { @{ $t->request('/metrics', method => $_) }{'code'} } qw(HEAD POST)), '200 405', 'it is only for reading';

my ($valid, $missing) = (requests(cloudflare => 'valid'), requests(cloudflare => 'missing'));
adds([(cloudflare(path => '/a')) x 30], { $valid => 30, key('new') => 30 }, 'requests are summed over workers');
adds([cloudflare(path => '/a', secret => 'old-secret')], { $valid => 1, key('old') => 1 }, 'each key has its count');
adds([cloudflare(path => '/a', expires => time - 9)], { requests(cloudflare => 'expired') => 1 }, 'a refusal is no use of a key');
adds(['/monitor/a'], { requests(cloudflare => 'missing', 'monitor') => 1 }, 'monitor');
adds(['/open/a', '/a/../b'], { requests(allow => 'open') => 1, requests(none => 'malformed') => 1 }, 'an open path, and one that no rule sees');
adds([jwt('/all/a', sub => 'bob')], { requests(jwt => 'revoked') => 1 }, 'a revoked link');
adds([map { cloudflare(path => $_) } qw(/again/a /mirrored/a)], { $valid => 2, key('new') => 2 }, 'an internal redirect or a subrequest adds nothing');
adds(['/open/moved', '/paged/a'], { $missing => 2 }, 'the last verdict counts, also behind an error page');
adds(['/off/a'], {}, 'a request with no verdict does not');
adds(['/guarded'], { $missing => 1 }, 'the page itself is under any policy that it inherits');
is metrics($t)->{ requests(cloudflare => 'wrong_client') }, 0, "an algorithm's other statuses start at 0";

my $before = counters();
kill_workers($t);
is_deeply counters(), $before, 'counts outlast workers';
ok !$t->write('policy.yaml' => 'default: {}')->reload, 'a broken reload';
ok $t->write('policy.yaml' => $policy =~ s/\[(\{ name: new.*?\}), (.*)\]/[$2, { name: next, secret: next-secret }, $1]/r)->configure("signed_urls_zone 1m; $server")->reload,
    'and one with other keys and another size of zone';
is_deeply counters(), $before, 'keep them too';
adds([map { cloudflare(path => '/a', secret => "$_-secret") } qw(old next)], { $valid => 2, key('old') => 1, key('next') => 1 }, 'a key goes by its name');

is_deeply run({ input => $t->body('/metrics') }, qw(promtool check metrics)), { exit => 0, out => '', err => '' }, 'promtool finds no fault';
$t->write('prometheus.yml' => 'scrape_configs: [{ job_name: nginx, scrape_interval: 1s, static_configs: [{ targets: ["127.0.0.1:%%PORT%%"] }] }]');
my $prometheus = spawn('prometheus', '--config.file=' . $t->dir . '/prometheus.yml', '--storage.tsdb.path=' . $t->dir . '/data',
    '--web.listen-address=127.0.0.1:' . $t->port('prometheus'));

# Meanwhile, the heap.
my $probes = $ENV{TEST_NGINX_PROBES} or die "TEST_NGINX_PROBES is not set: run this through scripts/test\n";
my $probed = SignedUrls::Nginx->new(module => $probes)->write('policy.yaml' => $policy, revoked => "viewer bob\n");
utime 0, 0, $probed->dir . '/revoked';
$probed->start($server =~ s/\}\n\z/location = \/count { signed_urls off; return 200 \$signed_urls_probe_allocations; } }/r);
# The thread that follows the list allocates when it first looks at that.
my $loaded = metrics($probed)->{revocations_read_timestamp_seconds};
wait_for('a look at the list', sub { metrics($probed)->{revocations_read_timestamp_seconds} > $loaded + 1 });
my $cookie = cookie_of($probed->request(jwt('/all/main.m3u8', sub => 'ann lee')));
for (['a new place', jwt('/all/1.ts', sub => 'ann lee', jti => 1)], ['a session', '/all/1.ts', cookie => $cookie], ["a key's first use", cloudflare(path => '/a')]) {
    my ($name, @request) = @$_;
    my $count = $probed->body('/count');
    is status($probed, \@request) . ' ' . ($probed->body('/count') - $count), 'valid 0', "with all this on, no allocation for $name";
}
$probed->stop;

my $sum;
wait_for('Prometheus to scrape', sub {
    my $query = '/api/v1/query?query=' . escape('sum(signed_urls_requests_total{status="valid"})');
    $sum = eval { decode_json($t->body($query, port => 'prometheus'))->{data}{result}[0]{value}[1] };
});
is $sum, counters()->{$valid}, 'a real Prometheus has the same count';
end($prometheus);
$t->stop;

like(($t->check($_->[0]))[1], qr/$_->[1]/, $_->[0])
    for ['signed_urls_metrics;', 'is not allowed here'], ['server { location / { signed_urls_metrics; signed_urls_metrics; } }', 'is duplicate'];
$t->write('error.log' => '')->start('server { listen 127.0.0.1:%%PORT%%; location / { signed_urls_metrics; } }');
is metrics($t)->{revocations}, 0, 'it answers where there is no policy at all';
$t->stop;
done_testing;
