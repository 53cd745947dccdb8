#!/usr/bin/env perl

# Good and bad links under wrk, on loopback, through 100 reloads, every fifth with a broken policy.
# Meanwhile workers are killed, and the list of revocations changes in every way.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/../t/lib";

use List::Util qw(max min sum);
use Test::More;
use Time::HiRes ();

use SignedUrls::Leaks;
use SignedUrls::Nginx;
use SignedUrls::Sign;

my ($RELOADS, $MOST_SECONDS, $REQUESTS_AFTER, $ENTRIES) = (100, 600, 1_000_000, 20_000);

my $t      = SignedUrls::Nginx->new(main => 'worker_processes 2;', plain => 1, expected => 'exited on signal 9|was locked by')->key_pair(rsa => 'RSA');
my $policy = join '', <<"END", map {"  - { path: /unused/$_/, algorithm: cloudflare, secret: secret-$_ }\n"} 1 .. 2000;
revocations: revoked
default: { algorithm: cloudflare, secret: right-secret, session: { secret: session-secret } }
exceptions:
  - { path: /path/, algorithm: cdn77, type: PATH, secret: right-secret }
  - { path: /jwt/, algorithm: jwt, secret: $JWT_SECRET, viewer: sub, maxClients: 1 }
  - { path: /front/, algorithm: cloudfront, keys: [{ name: k1, publicKeyFile: rsa.pem }] }
END
# The line that must always hold comes last, where a half-read list would lack it.
sub list { return join '', map {"viewer $_\n"} $_[0], 1 .. $ENTRIES, 'leaker' }

# Each request says what it deserves, and nginx logs every answer that differs.
$t->write('policy.yaml' => $policy, revoked => list('round-0'))->start(<<'END');
map "$http_x_wanted $status $signed_urls_status" $wrong { "~^ " 0; "~^valid 200 valid$" 0; "~^(?!valid)(\w+) 403 \1$" 0; default 1; }
keepalive_requests 1000000000;
server {
    listen 127.0.0.1:%%PORT%% reuseport;
    signed_urls_config policy.yaml;
    signed_urls_log_level debug;
    access_log %%DIR%%/wrong.log combined if=$wrong;
    set_real_ip_from 127.0.0.1;
    add_header X-Status $signed_urls_status always;
    location / { empty_gif; }
    location = /metrics { signed_urls off; signed_urls_metrics; }
}
END

my @far   = (expires => time + 3000);
my $front = succeed($COMMAND, 'sign', '--config', $t->dir . '/policy.yaml', '--private-key', $t->dir . '/rsa.key', $t->base . '/front/a') =~ s{^http://[^/]+|\n}{}gr;
my $owned = jwt('/jwt/a', sub => 'owner');
$t->request($owned);
my @mix = (
    (map { [valid => $_] } cloudflare(path => '/v/a%20b', @far), cloudflare(path => '/v/main.m3u8', @far), cdn77_path(path => '/path/a', @far), $front),
    [valid            => $owned],
    [too_many_clients => $owned, '192.0.2.1'],
    [revoked          => jwt('/jwt/a', sub => 'leaker')],
    [bad_signature => cdn77_path(path => '/path/a', secret => 'wrong')],
    [bad_signature => $front =~ s{/a}{/b}r],
    [expired       => cloudflare(path => '/v/a', expires => time - 9)],
    [missing       => '/v/a'],
    [malformed     => '/v/../a'],
);
$t->write('mix.lua' => join "\n", 'local requests, turn = {}, 0', 'function init()',
    (map {qq(table.insert(requests, wrk.format("GET", "$_->[1]", { ["X-Wanted"] = "$_->[0]", ["X-Real-IP"] = "${\ ($_->[2] // '127.0.0.1')}" })))} @mix),
    'end', 'function request() turn = turn + 1; return requests[turn % #requests + 1] end');

sub load { return (qw(wrk -t 1 -c 16 -d), $_[0], '-s', $t->dir . '/mix.lua', $t->base) }
sub kib  { return (slurp("/proc/$_[0]/status") =~ /^RssAnon:\s+(\d+)/m)[0] }

# How much shared memory a process has mapped. A table that stayed behind would show here.
sub shared_kib { return sum slurp("/proc/$_[0]/smaps") =~ /^\S+ rw-s .*\nSize:\s+(\d+)/mg }

my $wrk = spawn({ output => $t->dir . '/wrk.log' }, load($MOST_SECONDS));
my (@master, @tables, %counts, @set_back, $misjudged, $killed, $slowest);
for my $round (1 .. $RELOADS) {
    my ($broken, $way, $start) = ($round % 5 == 0, $round % 3, Time::HiRes::time);
    if    ($way == 0) { append($t, revoked => "viewer round-$round\n") }
    elsif ($way == 1) { $t->write(revoked => list("round-$round")) }
    else              { rename_over($t, revoked => list("round-$round")) }
    my $reload = sub {
        $t->write('policy.yaml' => $policy . ($broken ? "  - { algorithm: alow }\n" : "# $round\n"));
        $misjudged++ if !$t->reload != $broken;
    };

    # In odd rounds the reload meets the change. In even ones, workers die while they follow it.
    if ($round % 2) {
        $reload->();
    } else {
        Time::HiRes::sleep(rand 0.3);
        my @victims = $round % 4 ? ($t->workers)[rand 2] : $t->workers;
        kill_workers($t, @victims);
        $killed += @victims;
    }
    my %wanted = ($round => 'revoked', $round - 1 => $way ? 'valid' : 'revoked');
    wait_for("the list of round $round", sub { !grep { status($t, jwt('/jwt/a', sub => "round-$_")) ne $wanted{$_} } keys %wanted });
    $slowest = max($slowest // 0, Time::HiRes::time - $start);
    $reload->() if $round % 2 == 0;

    my $metrics = {};
    wait_for('the metrics', sub { %{ $metrics = metrics($t) } });
    push @set_back, grep { /_total/ && ($metrics->{$_} // 0) < $counts{$_} } keys %counts;
    %counts = %$metrics;
    push @master, kib($t->pid);
    push @tables, shared_kib($t->pid);
}
kill INT => $wrk;
waitpid $wrk, 0;
my ($during) = slurp($t->dir . '/wrk.log') =~ /(\d+) requests in/;

# The last workers stay, to show what requests alone do to their memory.
my ($after, @workers) = (0);
while ($after < $REQUESTS_AFTER && @workers < 60) {
    $after += (succeed(load(2)) =~ /(\d+) requests in/)[0];
    push @workers, sum map { kib($_) } $t->workers;
}

ok !$misjudged, "of $RELOADS reloads, the broken ones were refused and the others taken";
cmp_ok $during, '>', 10_000, "$during requests during them, and $after after";
is slurp($t->dir . '/wrong.log'), '', 'no wrong answer';
is scalar(() = $t->log =~ /exited on signal|exited with (?:fatal )?code [1-9]/g), $killed, "no worker died but the $killed that were killed";
is scalar($t->workers), 2, sprintf 'none is stuck, and each change held, the slowest after %.2f s', $slowest;
is "@set_back", '', 'no counter went back';
cmp_ok $counts{qq(requests_total{algorithm="jwt",status="$_",mode="on"})}, '>', 1000, "$_ was counted" for qw(revoked too_many_clients);
is max(@tables), min(@tables), 'the master keeps no old table';
my ($early, $late) = (max(@master[0 .. 19]), max(@master[20 .. $#master]));
cmp_ok $late,        '<=', $early * 1.05,      "the master's memory: at most $early KiB in the first 20 reloads, and $late after";
cmp_ok $workers[-1], '<=', $workers[0] * 1.05, "the workers' memory: from $workers[0] KiB to $workers[-1]";
$t->stop;
done_testing;
