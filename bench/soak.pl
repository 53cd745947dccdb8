#!/usr/bin/env perl

# Good and bad links under wrk, on loopback, through 100 reloads, every fifth with a broken policy.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/../t/lib";

use List::Util qw(max sum);
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my ($RELOADS, $MOST_SECONDS, $REQUESTS_AFTER) = (100, 600, 1_000_000);

my $t      = SignedUrls::Nginx->new(main => 'worker_processes 2;', plain => 1)->key_pair(rsa => 'RSA');
my $policy = join '', <<'END', map {"  - { path: /unused/$_/, algorithm: cloudflare, secret: secret-$_ }\n"} 1 .. 2000;
default: { algorithm: cloudflare, secret: right-secret, session: { secret: session-secret } }
exceptions:
  - { path: /path/, algorithm: cdn77, type: PATH, secret: right-secret }
  - { path: /front/, algorithm: cloudfront, keys: [{ name: k1, publicKeyFile: rsa.pem }] }
END
# Each request says what it deserves, and nginx logs every answer that differs.
$t->write('policy.yaml' => $policy)->start(<<'END');
map "$http_x_wanted $status $signed_urls_status" $wrong { "~^valid 200 valid$" 0; "~^(?!valid)(\w+) 403 \1$" 0; default 1; }
keepalive_requests 1000000000;
server {
    listen 127.0.0.1:%%PORT%% reuseport;
    signed_urls_config policy.yaml;
    signed_urls_log_level debug;
    access_log %%DIR%%/wrong.log combined if=$wrong;
    location / { empty_gif; }
}
END

my @far   = (expires => time + 3000);
my $front = succeed($COMMAND, 'sign', '--config', $t->dir . '/policy.yaml', '--private-key', $t->dir . '/rsa.key', $t->base . '/front/a') =~ s{^http://[^/]+|\n}{}gr;
my @mix   = (
    (map { [valid => $_] } cloudflare(path => '/v/a%20b', @far), cloudflare(path => '/v/main.m3u8', @far), cdn77_path(path => '/path/a', @far), $front),
    [bad_signature => cdn77_path(path => '/path/a', secret => 'wrong')],
    [bad_signature => $front =~ s{/a}{/b}r],
    [expired       => cloudflare(path => '/v/a', expires => time - 9)],
    [missing       => '/v/a'],
    [malformed     => '/v/../a'],
);
$t->write('mix.lua' => join "\n", 'local requests, turn = {}, 0', 'function init()',
    (map {qq(table.insert(requests, wrk.format("GET", "$_->[1]", { ["X-Wanted"] = "$_->[0]" })))} @mix),
    'end', 'function request() turn = turn + 1; return requests[turn % #requests + 1] end');

sub load { return (qw(wrk -t 1 -c 16 -d), $_[0], '-s', $t->dir . '/mix.lua', $t->base) }
sub kib  { return (slurp("/proc/$_[0]/status") =~ /^RssAnon:\s+(\d+)/m)[0] }

my $wrk = spawn({ output => $t->dir . '/wrk.log' }, load($MOST_SECONDS));
my (@master, $misjudged);
for my $round (1 .. $RELOADS) {
    my $broken = $round % 5 == 0;
    $t->write('policy.yaml' => $policy . ($broken ? "  - { algorithm: alow }\n" : "# $round\n"));
    $misjudged++ if !$t->reload != $broken;
    push @master, kib($t->pid);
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
unlike $t->log, qr/exited on signal|exited with (?:fatal )?code [1-9]/, 'no worker died';
my ($early, $late) = (max(@master[0 .. 19]), max(@master[20 .. $#master]));
cmp_ok $late,        '<=', $early * 1.05,      "the master's memory: at most $early KiB in the first 20 reloads, and $late after";
cmp_ok $workers[-1], '<=', $workers[0] * 1.05, "the workers' memory: from $workers[0] KiB to $workers[-1]";
$t->stop;
done_testing;
