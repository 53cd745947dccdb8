#!/usr/bin/env perl

# Good and bad links under wrk, on loopback, through 1,000 changes of watched keys and rules. Every fifth
# is faulty or half written. Meanwhile streams play, and workers are killed and stopped.
#
#   bench/soak-watch.pl [CHANGES]
#
# The run has three phases. In the first 20%, any worker may be killed, or all four at once. From then
# on one worker is spared, so that a leak would add up in it. In the last 30%, all are left alone.

use strict;
use warnings;

use FindBin;
use lib $FindBin::Bin, "$FindBin::Bin/../t/lib";

use List::Util qw(first max min shuffle);
use POSIX qw(ceil);
use Test::More;
use Time::HiRes ();

use Lane;
use Prober;
use SignedUrls::Leaks;
use SignedUrls::Nginx;
use SignedUrls::Sign;

my $CHANGES = shift // 1000;
die "usage: $0 [CHANGES], with at least 200 changes\n" if $CHANGES !~ /^\d+\z/ || $CHANGES < 200;
my ($WORKERS, $FRAME_RATE) = (4, 10);

my $t = SignedUrls::Nginx->new(main => "worker_processes $WORKERS;", plain => 1, expected => 'exited on signal 9|was locked by');
my @lanes = (
    (map { Lane->new($t, secrets => $_, "secrets-$_" =~ tr/_/-/r), Lane->new($t, rules => $_, "rules-$_" =~ tr/_/-/r) } qw(in_place rename volume)),
    (map { Lane->new($t, jwks    => $_, "jwks-$_") } qw(rename volume)),
    (map { Lane->new($t, tenants => $_, 'tenants') } qw(in_place rename in_place rename)),
);
my %hosts        = map { $_->name => $_->host } @lanes;
my $most_seconds = 60 + 2 * $Prober::DEADLINE * ceil($CHANGES / @lanes);
my $prober       = Prober->new($t);

sub now { return Time::HiRes::time }

# The line that must always hold comes last, where a half-read list would lack it.
sub list { return join '', map {"viewer $_\n"} @_, 1 .. 2000, 'leaker' }

# A link that never changes says what it deserves, and nginx logs every answer that differs.
# Connections are short, so that they do not gather in the worker that is spared.
$t->write(revoked => list(), 'html/v/slow' => 'x' x 100_000)->start(<<'END' . $Prober::LOG_FORMAT . join '', map {<<"END"} sort keys %hosts);
map "$http_x_wanted $status $signed_urls_status" $wrong { "~^ " 0; "~^valid 20[06] valid$" 0; "~^(?!valid)(\w+) 403 \1$" 0; default 1; }
log_format wrong '$msec $pid $host $request_uri wanted $http_x_wanted, got $status $signed_urls_status';
keepalive_requests 300;
signed_urls_log_level debug;
types { application/vnd.apple.mpegurl m3u8; }
server { listen 127.0.0.1:%%PORT%% reuseport; server_name unused; signed_urls off; }
END
server {
    listen 127.0.0.1:%%PORT%%;
    server_name ${\ ($_ eq 'tenants' ? '~.' : $_)};
    signed_urls_config $_/policy.yaml watch;
    access_log %%DIR%%/wrong.log wrong if=\$wrong;
    $Prober::ACCESS_LOG
    location / { empty_gif; }
    location ~ ^/(cookie|playlist)/(.*) { alias %%DIR%%/html/stream/\$2; }
    location = /v/slow { limit_rate 20k; }
}
END

sub workers { return split ' ', slurp(sprintf '/proc/%d/task/%1$d/children', $t->pid) }
wait_for('all workers', sub { workers() == $WORKERS });

$t->request('/v/a', host => 'steady', headers => ['X-Wanted: valid']);
wait_for('the log to show an answer that differs', sub { -s $t->dir . '/wrong.log' });
$t->write('wrong.log' => '');

# Starts wrk on requests that are each [the status that it deserves, host, target, cookie].
sub load {
    my ($name, $connections, @requests) = @_;
    my $format = 'table.insert(requests, wrk.format("GET", "%3$s", { ["X-Wanted"] = "%1$s", Host = "%2$s", Cookie = "%4$s" }))';
    $t->write("$name.lua" => join "\n", 'local requests = {}', 'function init()', (map { sprintf $format, @$_[0 .. 2], $_->[3] // 'a=b' } @requests),
        'end', 'function delay() return 8 end', 'function request() return requests[math.random(#requests)] end') if @requests;
    return spawn({ output => $t->dir . "/$name.wrk" }, qw(wrk -t 1 -c), $connections, '-d', $most_seconds, '-s', $t->dir . "/$name.lua", $t->base);
}

# Every policy gets the same requests, among them those of sessions that begin before the first change.
sub steady_requests {
    my ($host) = @_;
    my $cookie = cookie_of($t->request(Lane->steady_link('/cookie/main.m3u8'), host => $host));
    my ($granted) = $t->body(Lane->steady_link('/playlist/main.m3u8'), host => $host) =~ /^([^#].*)/m;
    return map { [$_->[0], $host, @$_[1, 2]] } (
        [valid         => Lane->steady_link('/v/a')],
        [valid         => jwt('/jwt/a', sub => 'owner', exp => time + $most_seconds)],
        [valid         => '/cookie/main0.ts', $cookie],
        [valid         => "/playlist/$granted"],
        [revoked       => jwt('/jwt/a', sub => 'leaker', exp => time + $most_seconds)],
        [bad_signature => cloudflare(path => '/v/a', secret => 'steady-', expires => time + $most_seconds)],
        [missing       => '/v/a'],
    );
}

$t->write('html/stream/main.m3u8' => '');
succeed(qw(ffmpeg -nostdin -v error -f lavfi -i), "testsrc=size=64x48:rate=$FRAME_RATE:duration=$most_seconds",
    qw(-c:v libx264 -preset ultrafast -pix_fmt yuv420p -g), $FRAME_RATE, qw(-hls_time 1 -hls_playlist_type vod -y), $t->dir . '/html/stream/main.m3u8');

# ffmpeg skips a segment whose connection breaks. It plays through a proxy that tries again when a
# worker dies, as a load balancer would, and that passes every refusal on.
my @streams = (['secrets-volume', 'cookie'], ['rules-in-place', 'playlist'], ['steady', 'playlist']);
my $upstream = 'upstream workers { ' . "server 127.0.0.1:${\ $t->port} max_fails=0; " x 3 . '}';
my $proxy    = SignedUrls::Nginx->new(plain => 1)->start($upstream . join '', map {<<"END"} map { $_->[0] } @streams);
server {
    listen 127.0.0.1:%%PORT_${\ tr/-/_/r}%%;
    location / { proxy_pass http://workers; proxy_set_header Host $_; proxy_set_header X-Wanted valid; }
}
END
for my $stream (@streams) {
    my ($host, $carrier) = @$stream;
    push @$stream, spawn({ output => $t->dir . "/$host.frames" }, qw(ffmpeg -nostdin -v error -threads 1 -re -i),
        $proxy->base($host =~ tr/-/_/r) . Lane->steady_link("/$carrier/main.m3u8"), qw(-flush_packets 1 -f framecrc -));
}
wait_for("the stream of $_->[0]", sub { slurp($t->dir . "/$_->[0].frames") =~ /^0,/m }) for @streams;

# A slow download keeps its version in memory for five seconds.
my %wrk = (
    steady    => load(steady    => 12, map { steady_requests($_) } values %hosts),
    downloads => load(downloads => 6,  map { [valid => $_, Lane->steady_link('/v/slow')] } values %hosts),
    probes    => load(probes    => 32),
);

# Everything below runs from timers in this one process.
my (@timers, %count, $spared, $half_written, @samples);
my ($started, $longest_half) = (now(), 0);

sub after { my ($seconds, $code) = @_; @timers = sort { $a->[0] <=> $b->[0] } @timers, [now() + $seconds, $code]; return }
sub progress { return ($count{changes} // 0) / $CHANGES }

# A lane leaves each version until its deadline, or the next change could keep it from coming into force.
sub run_lane {
    my ($lane) = @_;
    return if progress() >= 1;
    my $next   = sub { after($Prober::DEADLINE + rand 0.2, sub { run_lane($lane) }) };
    my $change = sub { $prober->expect($lane->name, $lane->change); $next->() };
    my $number = ++$count{changes};
    return $change->() if $number % 5;
    if ($number % 10) {
        $count{faulty}++;
        $prober->probe(@$_) for $lane->make_faulty;
        return $next->();
    }
    my $cut_at = now();
    $lane->write_half;
    $count{half}++;
    $half_written++;
    return after(0.1 + rand 0.2, sub { $change->(); $half_written--; $longest_half = max($longest_half, now() - $cut_at) });
}

# The revocation list changes beside the policies, and does not count among the changes.
sub change_list {
    my ($round) = @_;
    return if progress() >= 1;
    my $link = jwt('/jwt/a', sub => "round-$round", exp => time + $most_seconds);
    rename_over($t, revoked => list(map {"round-$_"} 1 .. $round));
    $prober->expect(revoked => [$lanes[$round % @lanes]->host, $link, 403]);
    return after(5, sub { change_list($round + 1) });
}

# The polling thread has a descriptor table of its own. Connections are left out, since they come and go.
sub descriptors { return grep { (readlink($_) // 'socket:') !~ m{^socket:|/html/} } glob "/proc/$_[0]/task/*/fd/*" }
sub linked_to   { my ($pid, $pattern) = @_; return grep { (readlink($_) // '') =~ $pattern } descriptors($pid) }
sub holder      { return first { linked_to($_, qr/inotify/) } workers() }

sub disturb {
    return if progress() >= 0.7;
    my ($holder, @all) = (holder() // 0, workers());
    $spared //= $holder if $holder && progress() >= 0.2;
    my @mortal = shuffle grep { $_ != ($spared // 0) } @all;
    my $turn   = $count{disturbances}++ % 6;

    # A stop is also the only way to take the lease from the worker that is spared.
    if ($turn == 5) {
        my $pid = $holder && rand() < 0.7 ? $holder : $all[rand @all];
        pause($pid);
        $count{stops}++;
        return after(0.3 + rand 2.2, sub { resume($pid); after(0.5 + rand 1.5, \&disturb) });
    }
    my @victims = $turn == 2 ? @mortal : $turn % 2 ? $mortal[0] : (grep({ $_ == $holder } @mortal), @mortal)[0];
    kill KILL => @victims;
    $count{killed} += @victims;
    $count{holders} += grep { $_ == $holder } @victims;
    $count{all_at_once}++    if @victims == $WORKERS;
    $count{during_a_write}++ if $half_written;
    my %dead = map { $_ => 1 } @victims;
    return when_replaced(\%dead);
}

sub when_replaced {
    my ($dead) = @_;
    return after(0.05, sub { when_replaced($dead) }) if $WORKERS != grep { !$dead->{$_} } workers();
    return after(0.3 + rand 2, \&disturb);
}

# The caches of verified signatures and grants have a fixed size, and are in the module's .bss, which is
# mapped right after its file. Each new JWT touches another page there, which would look like a leak.
sub bss_kib {
    my ($pid)    = @_;
    my @mappings = split /^(?=[0-9a-f]+-)/m, slurp("/proc/$pid/smaps");
    my $data     = first { $mappings[$_] =~ /ngx_http_signed_urls_module\.so/ } reverse 0 .. $#mappings;
    my ($kib)    = $mappings[$data + 1] =~ /\A\S+ rw-p 0+ 00:00 0 *\n.*^Anonymous:\s+(\d+)/ms or die "worker $pid has no .bss after the module\n";
    return $kib;
}

sub usage {
    my ($pid)    = @_;
    my $status   = slurp("/proc/$pid/status");
    my ($shared) = linked_to($pid, qr/memfd:signed-urls/);
    return {
        'memory in KiB'        => ($status =~ /^RssAnon:\s+(\d+)/m)[0] - bss_kib($pid),
        'threads'              => ($status =~ /^Threads:\s+(\d+)/m)[0],
        'descriptors'          => scalar descriptors($pid),
        'mappings'             => slurp("/proc/$pid/maps") =~ tr/\n//,
        'inotify watches'      => scalar(map { slurp(s{/fd/}{/fdinfo/}r) =~ /^inotify wd/mg } linked_to($pid, qr/inotify/)),
        'shared memory in KiB' => (stat $shared)[12] / 2,
    };
}

sub sample {
    return if progress() >= 1;
    push @samples, { progress => progress(), holder => holder() // 0, usage => { map { $_ => usage($_) } progress() >= 0.75 ? workers() : $spared // () } };
    return after(0.5, \&sample);
}

for my $lane (@lanes) {
    after(rand $Prober::DEADLINE, sub { run_lane($lane) });
}
after(1, $_) for \&disturb, \&sample, sub { change_list(1) };
while (my $timer = shift @timers) {
    die "the changes took over $most_seconds seconds\n" if now() > $started + $most_seconds;
    Time::HiRes::sleep(max 0, $timer->[0] - now());
    $timer->[1]->();
}
# The last withdrawals need probes after their deadline too.
Time::HiRes::sleep($Prober::DEADLINE);

my $seconds = now() - $started;
end($_->[2]) for @streams;
kill INT => values %wrk;
waitpid $_, 0 for values %wrk;
my %requests = map { $_ => (slurp($t->dir . "/$_.wrk") =~ /(\d+) requests in/)[0] // 0 } keys %wrk;
my $probes   = $prober->judge;
my @log      = split /\n/, $t->log;

sub median { my @sorted = sort { $a <=> $b } @_; return $sorted[@sorted / 2] }

sub is_empty {
    my ($lines, $name) = @_;
    local $Test::Builder::Level = $Test::Builder::Level + 1;
    return is(scalar @$lines, 0, $name) || diag join "\n", @$lines[0 .. min(19, $#$lines)];
}

note sprintf '%d changes in %d s, %d of them faulty and %d half written', $count{changes}, $seconds, @count{qw(faulty half)};
note sprintf '%d workers were killed, %d of them with the lease; %d times all at once, and %d times during a write; %d were stopped',
    map { $_ // 0 } @count{qw(killed holders all_at_once during_a_write stops)};
cmp_ok $longest_half, '<', 1, sprintf 'this script left no file half written for a second: the longest was %.2f s', $longest_half;
cmp_ok $count{$_} // 0, '>', 0, "the kills included $_" =~ tr/_/ /r for qw(holders all_at_once);
my $faults = grep {/last good version stays|is not used/} @log;
cmp_ok $faults, '>=', $count{faulty} / 2, "the faults were noticed, in $faults lines of the log";

cmp_ok $requests{steady},    '>', 10_000, "$requests{steady} requests with links that never change";
cmp_ok $requests{downloads}, '>', 10,     "$requests{downloads} slow downloads";
is_empty [split /\n/, slurp($t->dir . '/wrong.log')], 'none of them got a wrong answer';
is_empty $probes->{wrong},  "none of $probes->{probes} probes got an answer that was over $Prober::DEADLINE s old, or older than that worker's last";
is_empty $probes->{unseen}, sprintf 'every change came into force: the median after %.2f s, and the slowest after %.2f s',
    median(@{ $probes->{seconds} }), $probes->{seconds}[-1];
note sprintf 'the latest old answer came %.2f s after its change', $probes->{latest_old};
cmp_ok $probes->{withdrawn}, '>', 10_000, "$probes->{withdrawn} of the probes were of withdrawn links, after their deadline";
is_empty [grep {/denies every request|could not be checked|cannot follow|does not answer/} @log], 'no worker lost track of a policy';
is scalar(grep {/exited on signal|exited with (?:fatal )?code/} @log), $count{killed}, 'no worker died but those that were killed';

for my $stream (@streams) {
    my @frames = slurp($t->dir . "/$stream->[0].frames") =~ /^0,\s*(\d+),/mg;
    cmp_ok scalar @frames, '>=', ($seconds - 5) * $FRAME_RATE, "the stream of $stream->[0], with carrier $stream->[1], played to the end";
    is $frames[-1] - $frames[0] + 1, scalar @frames, 'and skipped none of its ' . @frames . ' frames';
}

# Compares the first and the last third of a worker's samples. Medians leave out a change in progress.
sub is_flat {
    my ($name, $pid, $from, $tolerance, @figures) = @_;
    local $Test::Builder::Level = $Test::Builder::Level + 1;
    my @usage = map { $_->{usage}{$pid} // () } grep { $_->{progress} >= $from } @samples;
    my $third = int(@usage / 3);
    for my $what (@figures ? @figures : sort keys %{ $usage[0] }) {
        my ($early, $late) = map { median(map { $_->{$what} } @$_) } [@usage[0 .. $third - 1]], [@usage[-$third .. -1]];
        cmp_ok $late, '<=', $early * ($what =~ /memory|mappings/ ? 1 + $tolerance : 1), "$name: $what, from $early to $late";
    }
    return;
}

is_flat('the lease holder, without kills', $samples[-1]{holder}, 0.75, 0.05);
# This worker gains and loses the lease. That moves the other figures, and its first few takeovers enlarge its heap.
is_flat('the spared worker', $spared, 0.2, 0.1, 'memory in KiB', 'mappings', 'threads');
$_->stop for $proxy, $t;
done_testing;
