#!/usr/bin/env perl

# What a long list of revocations costs, with 8 workers. The arguments may give other sizes.
# Then what many empty lists cost while nginx is idle.

use strict;
use warnings;

use FindBin;
use lib $FindBin::Bin, "$FindBin::Bin/../t/lib";

use Carp qw(croak);
use File::Copy qw(copy);
use List::Util qw(max);
use Time::HiRes qw(sleep);

use Cases;
use SignedUrls::Leaks;
use SignedUrls::Nginx;
use Usage;

my ($WORKERS, $ROUNDS) = (8, 5);

sub start {
    my ($entries) = @_;
    my $t = SignedUrls::Nginx->new(main => "worker_processes $WORKERS;", plain => 1);
    $t->write('policy.yaml' => "{ revocations: revoked, default: { algorithm: jwt, secret: $JWT_SECRET, viewer: sub } }");
    for my $batch (0 .. $entries / 10_000) {
        my @numbers = grep { $_ < $entries } $batch * 10_000 .. $batch * 10_000 + 9999;
        append($t, first => join '', '', map { sprintf "link %08x%08x%08x 2100000000\n", rand 2**32, rand 2**32, $_ } @numbers);
    }
    copy($t->dir . '/first', $t->dir . '/revoked') or croak "copy: $!";
    # nginx would wait to see whether a new file is whole.
    utime 0, 0, $t->dir . '/revoked';
    $t->configure('keepalive_requests 1000000000; server { listen 127.0.0.1:%%PORT%% reuseport; signed_urls_config policy.yaml; signed_urls_log_level debug; location / { empty_gif; } }');
    my $load = median(map { seconds(sub { succeed($t->command, '-t') }) } 1 .. 3);
    $t->start;
    wait_for('all workers', sub { $t->workers == $WORKERS });
    return ($t, $load);
}

# The seconds until an appended line holds, and until a renamed file does.
sub change {
    my ($t, $name) = @_;
    my $until = sub {
        my $link = jwt('/a', sub => $_[0]);
        seconds(sub { wait_for('the change to hold', sub { $t->request($link)->{code} == 403 }) });
    };
    copy($t->dir . '/first', $t->dir . '/next') or croak "copy: $!";
    append($t, next => "viewer renamed-$name\n");
    sleep rand 0.1;
    append($t, revoked => "viewer appended-$name\n");
    my $appended = $until->("appended-$name");
    sleep rand 0.1;
    # Freeing the old file's pages is the renamer's work, and no part of the wait.
    link $t->dir . '/revoked', $t->dir . '/old';
    rename $t->dir . '/next', $t->dir . '/revoked';
    my $renamed = $until->("renamed-$name");
    unlink $t->dir . '/old';
    return [$appended, $renamed];
}

print "| Entries | `nginx -t`, s | All of nginx, MiB | At its peak, MiB | An appended line holds, s | A renamed file holds, s | Longest request, ms |\n";
print '|', ' ---: |' x 7, "\n";
for my $entries (@ARGV ? @ARGV : (0, 100_000, 1_000_000, 10_000_000)) {
    my ($t, $load) = start($entries);
    my @pids = ($t->pid, $t->workers);
    my $request = request_timer($t, jwt('/a', sub => 'other'));
    my ($settled, @times) = mib(@pids);
    my $wait = largest_during($t, $request, sub { @times = map { change($t, $_) } 1 .. $ROUNDS });

    # Apart from the times, since reading a process's memory map holds that process up.
    my $peak = largest_during($t, sub { mib(@pids) }, sub { change($t, "peak-$_") for 1, 2 });
    printf "| %s | %.2f | %.1f | %.1f | %.2f | %.2f | %.1f |\n", thousands($entries), $load, $settled, $peak,
        max(map { $_->[0] } @times), max(map { $_->[1] } @times), $wait * 1000;
    $t->quit;
    unlink map { $t->dir . "/$_" } qw(first revoked);
}
print "\nThe times until a change holds are the longest of $ROUNDS.\n";

print "\n| Empty lists | Address space of a process, MiB | CPU when idle, % of a core |\n", '|', ' ---: |' x 3, "\n";
for my $lists (1, 200, 2000) {
    my $t = SignedUrls::Nginx->new(main => "worker_processes $WORKERS;", plain => 1);
    $t->write("$_.yaml" => "{ revocations: list-$_, default: { algorithm: jwt, secret: $JWT_SECRET } }", "list-$_" => '') for 1 .. $lists;
    utime 0, 0, glob $t->dir . '/list-*';
    $t->start(join "\n", 'server { listen 127.0.0.1:%%PORT%%;', (map {"location /$_/ { signed_urls_config $_.yaml; }"} 1 .. $lists), '}');
    wait_for('all workers', sub { $t->workers == $WORKERS });
    sleep 1;
    my @pids = ($t->pid, $t->workers);
    my $largest = max(map { slurp("/proc/$_/status") =~ /^VmSize:\s+(\d+)/m } @pids);
    printf "| %s | %.0f | %.2f |\n", thousands($lists), $largest / 1024, idle_percent(@pids);
    $t->quit;
}
