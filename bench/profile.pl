#!/usr/bin/env perl

# Where the worker's CPU time goes, by perf's cpu-clock samples. All of a request that secure_link checks is 100.
# Arguments select cases by name.

use strict;
use warnings;

use FindBin;
use lib $FindBin::Bin, "$FindBin::Bin/../t/lib";

use List::Util qw(reduce shuffle sum0);

use Cases;
use Pipeline;
use SignedUrls::Nginx;

my ($GENERATIONS, $ROUNDS_EACH, $REQUESTS) = (10, 6, 3000);
my @PARTS = ('Kernel', 'nginx', 'libc', 'Hashing', 'The module');

# Debian's nginx is stripped, so secure_link's work, its MD5 too, is in nginx's part.
sub part_of {
    my ($symbol, $file) = @_;
    return 'Kernel'     if $file =~ /kernel/;
    return 'Hashing'    if $symbol =~ /^(?:md5|sha1|sha2)::/;
    return 'The module' if $file =~ /signed_urls/;
    return $file =~ m{/nginx$} ? 'nginx' : 'libc';
}

my @cases = @ARGV ? selected(@ARGV) : grep { $_->{name} =~ /^(?:unchecked|six rules|playlist grant|jwt$|s3$)/ } selected();
my @workers = map { { case => $_, nginx => nginx_for($_, wrapper => [qw(taskset -c 0)]) } } $PEERS[0], grep { $_ != $PEERS[0] } @cases;
my $samples = $workers[0]{nginx}->dir . '/perf.data';
succeed(qw(taskset -pc 1), $$);

# As in cpu-time.pl, the rounds are shuffled and spread over many processes.
for (1 .. $GENERATIONS) {
    my %worker_of;
    for my $worker (shuffle @workers) {
        my $t = $worker->{nginx};
        $t->start;
        $worker->{client} = Pipeline->new($worker->{case}{name}, $t, proves_itself($worker->{case}, $t));
        $worker_of{ $t->pid } = $worker;
    }
    unlink $samples;
    my $perf = spawn({ output => "$samples.log" }, qw(perf record --event cpu-clock --freq 5000 --output), $samples, '--pid', join ',', keys %worker_of);
    wait_for('perf to start', sub { -s $samples });
    for (1 .. $ROUNDS_EACH) {
        $_->{client}->microseconds($REQUESTS) for shuffle @workers;
    }
    kill INT => $perf;
    waitpid $perf, 0;
    for (split /\n/, succeed(qw(perf script --fields), 'pid,ip,sym,dso', '--input', $samples)) {
        my ($pid, $symbol, $file) = /^\s*(\d+)\s+[[:xdigit:]]+ (.*) \((.*)\)$/ or die "perf printed: $_\n";
        my $part = part_of($symbol, $file);
        $worker_of{$pid}{parts}{$part}++;
        $worker_of{$pid}{functions}{ $symbol =~ s/::h[[:xdigit:]]{16}$//r }++ if $part eq 'The module';
    }
    delete $_->{client} and $_->{nginx}->quit('TERM') for @workers;
}

my $whole = sum0 values %{ $workers[0]{parts} } or die "perf took no samples\n";
sub share { return sprintf '%.1f', 100 * ($_[0] // 0) / $whole }

print '| ', join(' | ', 'Check', @PARTS, 'All', "The module's costliest function"), " |\n| --- |", ' ---: |' x (@PARTS + 1), " --- |\n";
for my $worker (@workers) {
    my ($parts, $functions) = @$worker{qw(parts functions)};
    my $costliest = reduce { $functions->{$a} >= $functions->{$b} ? $a : $b } sort keys %{ $functions // {} };
    my @cells     = ((map { share($parts->{$_}) } @PARTS), share(sum0 values %$parts));
    print '| ', join(' | ', $worker->{case}{name}, @cells, $costliest ? share($functions->{$costliest}) . " `$costliest`" : ''), " |\n";
}
