package Prober;

# Has wrk request the links whose answers change, from their first change to the end of the run.
# nginx logs each answer with its time and worker, and the log is judged afterwards. So a worker that
# is stopped or killed never holds up the process that makes the changes.

use strict;
use warnings;

use Carp qw(croak);
use List::Util qw(first max);
use Time::HiRes ();

use SignedUrls::Leaks;
use SignedUrls::Nginx;

# The seconds within which a change must be in force in every worker.
our $DEADLINE = 3;

# For the http block, and for each server block.
our $LOG_FORMAT = 'log_format probe "$msec $pid $http_x_probe $status";';
our $ACCESS_LOG = 'access_log %%DIR%%/probes.log probe if=$http_x_probe;';

# Two probes in three go to the links of the last few seconds' changes, and the rest to any link so far.
my $SCRIPT = <<'END';
local file, unread, probes, turn = io.open("%%DIR%%/probes"), "", {}, 0
function delay() return 8 end
function request()
    turn = turn + 1
    if turn % 20 == 0 then
        unread = (unread .. file:read("*a")):gsub("(%d+) (%S+) (%S+)\n", function(id, host, target)
            table.insert(probes, wrk.format("GET", target, { Host = host, ["X-Probe"] = id }))
            return ""
        end)
    end
    if #probes == 0 then return wrk.format("GET", "/") end
    return probes[math.random(turn % 3 == 0 and 1 or math.max(1, #probes - 39), #probes)]
end
END

sub new {
    my ($class, $t) = @_;
    $t->write(probes => '', 'probes.lua' => $SCRIPT);
    return bless { t => $t, links => [], by_request => {}, changes => [] }, $class;
}

# Records a change that has just been written. Each link is [host, target, the HTTP status that it
# deserves from now on]. A link that is named for the first time had the other status until now.
sub expect {
    my ($self, $name, @links) = @_;
    my $change = { name => $name, time => Time::HiRes::time };
    for (@links) {
        my ($host, $target, $status) = @$_;
        my $link = $self->probe($host, $target, $status == 200 ? 403 : 200);
        push @{ $link->{states} }, { status => $status, change => $change };
        push @{ $change->{states} }, $link->{states}[-1];
    }
    push @{ $self->{changes} }, $change;
    return;
}

# Makes a link one of the recent ones. It has had $status so far, unless it is known already.
sub probe {
    my ($self, $host, $target, $status) = @_;
    my $link = $self->{by_request}{"$host $target"} //= do {
        push @{ $self->{links} }, { id => 1 + @{ $self->{links} }, request => "$host $target", states => [{ status => $status }] };
        $self->{links}[-1];
    };
    append($self->{t}, probes => "$link->{id} $link->{request}\n");
    return $link;
}

# Reads nginx's log of the probes, and returns:
#   probes      their number
#   withdrawn   the number of those that had to be refused because of a change past its deadline
#   wrong       the answers that no version of the last three seconds gives, or for which a worker went back to an older version
#   unseen      the changes that no probe found in force, and the withdrawals that none checked after the deadline
#   seconds     for each change, in ascending order, the time to the first new answer after the last old one from any worker
#   latest_old  the longest time from a change to an old answer
sub judge {
    my ($self) = @_;
    my %result = (probes => 0, withdrawn => 0, wrong => [], unseen => [], seconds => []);
    open my $log, '<', $self->{t}->dir . '/probes.log' or croak "probes.log: $!";
    my $latest = 0;
    while (my $line = <$log>) {
        my ($time, $pid, $id, $status) = split ' ', $line;
        my $link = $self->{links}[$id - 1];
        $latest = max($latest, $time);
        $result{probes}++;
        push @{ $result{wrong} }, "at $time, worker $pid answered $status to $link->{request}" if !judge_answer($link, $time, $latest, $pid, $status);
    }
    close $log;

    for my $change (@{ $self->{changes} }) {
        my @states = @{ $change->{states} };
        if (grep { !$_->{in_force_at} } @states) { push @{ $result{unseen} }, "$change->{name} at $change->{time}" }
        else                                     { push @{ $result{seconds} }, max(map { $_->{in_force_at} } @states) - $change->{time} }
    }
    $result{latest_old} = max map { $_->{latest_old} // 0 } @{ $self->{changes} };
    @{ $result{seconds} } = sort { $a <=> $b } @{ $result{seconds} };
    for my $link (grep { $_->{states}[-1]{change} && $_->{states}[-1]{status} == 403 } @{ $self->{links} }) {
        $result{withdrawn} += $link->{states}[-1]{late_probes} // 0;
        push @{ $result{unseen} }, "the withdrawal of $link->{request}" if !$link->{states}[-1]{late_probes};
    }
    return \%result;
}

# nginx logs its cached time, which is old in a worker that was stopped in the middle of a request.
# So the answer was given between $time and $latest, the latest time in the log so far.
sub judge_answer {
    my ($link, $time, $latest, $pid, $status) = @_;
    my $states = $link->{states};
    my $due    = grep { $_->{change} && $_->{change}{time} + $DEADLINE <= $time } @$states;
    my $newest = grep { $_->{change} && $_->{change}{time} <= $latest } @$states;
    $states->[$due]{late_probes}++;
    my $index = first { $states->[$_]{status} == $status } max($due, $link->{reached}{$pid} // 0) .. $newest;
    return 0 if !defined $index;
    $link->{reached}{$pid} = $index;
    $states->[$index]{in_force_at} //= $time;
    if (my $next = $states->[$index + 1]) {
        delete $next->{in_force_at};
        $next->{change}{latest_old} = max($next->{change}{latest_old} // 0, $time - $next->{change}{time});
    }
    return 1;
}

1;
