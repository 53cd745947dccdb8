package Usage;

# Measures the time, the memory and the CPU time that a running nginx takes.

use strict;
use warnings;

use Carp qw(croak);
use Exporter qw(import);
use List::Util qw(max sum);
use POSIX ();
use Time::HiRes qw(sleep time);

use SignedUrls::Nginx;

our @EXPORT = qw(seconds mib largest_during idle_percent request_timer);

sub seconds { my ($work) = @_; my $start = time; $work->(); return time - $start }

# The proportional set size of all processes, in which a shared page counts once. The module's memory file is counted
# by its own size, because a page that no process has read yet is in no set.
sub mib {
    my (@pids) = @_;
    my @sizes  = map { +{ slurp("/proc/$_/smaps_rollup") =~ /^(\w+):\s+(\d+) kB/mg } } @pids;
    my @files = grep { (readlink($_) // '') =~ /memfd:signed-urls/ } glob "/proc/$pids[0]/fd/*";
    return sum((map { $_->{Pss} - $_->{Pss_Shmem} } @sizes), map { (stat)[12] / 2 } @files) / 1024;
}

# Runs $work, and gives the largest figure that $sample makes meanwhile, in another process.
sub largest_during {
    my ($t, $sample, $work) = @_;
    my $pid = open(my $result, '-|') // croak "fork: $!";
    if (!$pid) {
        my ($largest, $parent) = (0, getppid);
        $largest = max($largest, $sample->()) until -e $t->dir . '/done' || getppid != $parent;
        syswrite STDOUT, $largest;
        POSIX::_exit(0);
    }
    $work->();
    $t->write(done => '');
    my $largest = readline $result;
    close $result or croak 'the sampler failed';
    unlink $t->dir . '/done';
    return $largest;
}

# The CPU time of all threads of these processes over ten seconds, in percent of a core.
sub idle_percent {
    my (@pids) = @_;
    # The first field of schedstat is a thread's CPU time in nanoseconds.
    my $cpu     = sub { sum(map { slurp($_) =~ /^(\d+)/ } map { glob "/proc/$_/task/*/schedstat" } @pids) / 1e9 };
    my $before  = $cpu->();
    my $elapsed = seconds(sub { sleep 10 });
    return 100 * ($cpu->() - $before) / $elapsed;
}

# Returns a function that sends this good request, and gives the seconds that it took. It has so many
# connections that it reaches every worker.
sub request_timer {
    my ($t, @request) = @_;
    my @connections = map { $t->connect } 1 .. 8 * $t->workers;
    my $timer       = sub {
        push @connections, shift @connections;
        sleep 0.0002;
        seconds(sub { $connections[0]->request(@request)->{code} == 200 or croak 'a good link was refused' });
    };
    $timer->() for @connections;
    return $timer;
}

1;
