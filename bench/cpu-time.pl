#!/usr/bin/env perl

# The worker's CPU time for a whole request, against one that secure_link checks.
#
#   cpu-time.pl [--against OTHER.so] [CASE...]
#
# Each CASE selects the cases with that in their name. --against runs ours on a second build too.
# A whole run leaves a chart in target/bench/.

use strict;
use warnings;

use FindBin;
use lib $FindBin::Bin, "$FindBin::Bin/../t/lib";

use File::Copy qw(copy);
use File::Path qw(make_path);
use List::Util qw(shuffle);

use Cases;
use Chart;
use Pipeline;
use SignedUrls::Nginx;

my ($GENERATIONS, $ROUNDS_EACH, $REQUESTS) = (15, 4, 1500);
my ($WORKER_CORE, $CLIENT_CORE) = (0, 1);

my @builds = (SignedUrls::Nginx->new->{module});
if (@ARGV && $ARGV[0] eq '--against') {
    push @builds, $ARGV[1] // die "--against needs the path of a module\n";
    splice @ARGV, 0, 2;
}
-f or die "there is no module at $_\n" for @builds;

sub worker {
    my ($case, $build) = @_;
    my $t = nginx_for($case, wrapper => ['taskset', '-c', $WORKER_CORE], $build ? (module => 'module.so') : ());
    return { case => $case, build => $build, nginx => $t };
}

# Where a module's file lands in memory is luck too, so each process gets a new copy.
sub start {
    my ($worker) = @_;
    my $t = $worker->{nginx};
    if ($worker->{build}) {
        my $copy = $t->dir . '/module.so';
        unlink $copy;
        copy($worker->{build}, $copy) or die "$copy: $!\n";
    }
    $t->start;
    $worker->{request} //= [proves_itself($worker->{case}, $t)];
    $worker->{client} = Pipeline->new($worker->{case}{name}, $t, @{ $worker->{request} });
    return;
}

sub stop {
    my ($worker) = @_;
    delete $worker->{client};
    return $worker->{nginx}->quit('TERM');
}

# The median of each round's ratio, and the middle half.
sub ratio {
    my ($times, $others) = map { $_->{times} } @_;
    my @ratios = sort { $a <=> $b } map { $times->[$_] / $others->[$_] } 0 .. $#$times;
    return sprintf '%.3f | %.2f to %.2f', median(@ratios), @ratios[@ratios / 4, $#ratios * 3 / 4];
}

# A row is a case's workers: one for each build, or one without our module.
my $secure_link = $PEERS[0];
my %wanted      = map { $_->{name} => 1 } $secure_link, selected(@ARGV);
my @rows        = map {
    my $case = $_;
    [map { worker($case, $_) } $case->{module} ? @builds : undef];
} grep { $wanted{ $_->{name} } } @UNCHECKED, @PEERS, @OURS;
my @workers = map {@$_} @rows;
my ($yardstick) = grep { $_->{case} == $secure_link } @workers;

succeed('taskset', '-pc', $CLIENT_CORE, $$);

# A process keeps its luck in memory layout for life, so the rounds are spread over many processes.
# The machine's speed drifts, so each round has a new order, with a case's builds next to each other.
for (1 .. $GENERATIONS) {
    start($_) for shuffle @workers;
    for (1 .. $ROUNDS_EACH) {
        push @{ $_->{times} }, $_->{client}->microseconds($REQUESTS) for map { shuffle @$_ } shuffle @rows;
    }
    stop($_) for @workers;
}

print '| Check | Microseconds a request | Of secure_link in the same round | Middle half |', @builds > 1 ? " Of the other build | Middle half |\n" : "\n";
print '| --- | ---: |', ' ---: | ---: |' x @builds, "\n";
for my $row (@rows) {
    my ($this, $other) = @$row;
    my @against = @builds == 1 ? () : $other ? ratio($this, $other) : ('', '');
    printf "| %s | %.2f | %s |\n", $this->{case}{name}, median(@{ $this->{times} }), join ' | ', ratio($this, $yardstick), @against;
}

exit if @ARGV;
my %worker = map { $_->[0]{case}{name} => $_->[0] } @rows;
make_path("$TARGET/bench");
write_chart("$TARGET/bench/cpu-time.svg", "nginx's CPU time for a whole request, with secure_link as 1", map {
    my ($label, $name) = @$_;
    [$label, (split ' ', ratio($worker{$name}, $yardstick))[0], $worker{$name}{build} ? 'ours' : 'peer'];
} (
    ['no check',                              $UNCHECKED->{name}],
    ['secure_link (MD5)',                     $secure_link->{name}],
    ['signed-urls: cdn77 (MD5)',              'cdn77 QUERY'],
    ['signed-urls: cloudflare (HMAC-SHA256)', 'cloudflare'],
    ["signed-urls: a playlist's grant",       'playlist grant'],
    ["signed-urls: a session's cookie",       'session cookie'],
    ['signed-urls: jwt (HS256)',              'jwt'],
    ['signed-urls: s3',                       's3'],
    ['njs: HMAC-SHA256',                      'HMAC-SHA256 in njs'],
    ['njs: jwt (HS256)',                      'jwt HS256 in njs'],
    ['njs: s3',                               's3 in njs'],
));
