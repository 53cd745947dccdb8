#!/usr/bin/env perl

# 64 clients race for each of many links with maxUses: 3, over four workers, on loopback. Meanwhile
# workers, the whole of nginx and sync are killed, and nginx is reloaded and upgraded. No link may be
# served more than three times. At the end, a disk is filled under the state file.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/../t/lib";

use List::Util qw(max sum uniq);
use Test::More;

use SignedUrls::Counts;
use SignedUrls::Leaks;
use SignedUrls::Nginx;
use SignedUrls::Redis;

my $LINKS  = shift // 3000;
my $SERVER = counting_server('signed_urls_log_level debug; location / { empty_gif; }');
my $POLICY = "default: { algorithm: jwt, secret: $JWT_SECRET, maxUses: 3 }";

my $t     = SignedUrls::Nginx->new(main => 'worker_processes 4;')->write('policy.yaml' => $POLICY)->configure("signed_urls_zone 16m state=state; $SERVER");
my $dir   = $t->dir;
my $redis = SignedUrls::Redis->new->start;

# nginx upgrades only as a daemon, and only if it was started by its full path.
$t->write('nginx.conf' => slurp("$dir/nginx.conf") =~ s/daemon off;//r =~ s/error\.log info/error.log notice/r);
my ($binary, @arguments) = $t->command;
$binary = succeed(qw(sh -c), 'command -v "$0"', $binary) =~ s/\n//r;

my ($master, $sync);
END { kill KILL => $master, workers() if $master }

sub is_running { my ($pid) = @_; return slurp("/proc/$pid/stat") =~ /\) [^Z]/ }
sub workers    { return grep { slurp("/proc/$_/cmdline") =~ /worker process\W*$/ } split ' ', slurp("/proc/$master/task/$master/children") }

sub wait_for_master {
    my $old = $master // 0;
    wait_for('a new master', sub { (slurp("$dir/nginx.pid") =~ /(\d+)/)[0] && $1 != $old && ($master = $1) });
    return wait_for('its workers', sub { workers() == 4 });
}

sub start_nginx { succeed($binary, @arguments); return wait_for_master() }

sub start_sync {
    return $sync = spawn({ output => "$dir/sync.log" }, $COMMAND, 'sync', '--config', "$dir/policy.yaml", '--state', "$dir/state", '--redis', $redis->url);
}

my %FAULTS = (
    'a killed worker' => sub { my @all = workers(); kill KILL => $all[rand @all] if @all },
    'all workers killed' => sub { kill KILL => workers() },
    'a killed sync'      => sub { end($sync); start_sync() },
    'a reload'           => sub { kill HUP => $master },
    'a killed nginx'     => sub {
        kill STOP => $master;
        wait_for('the master to stop', sub { slurp("/proc/$master/stat") =~ /\) T/ });
        my @all = ($master, split ' ', slurp("/proc/$master/task/$master/children"));
        kill KILL => @all;
        wait_for('nginx to die', sub { !grep { is_running($_) } @all });
        start_nginx();
    },
    'a binary upgrade' => sub {
        my $old = $master;
        kill USR2 => $old;
        wait_for_master();
        # Both binaries serve a link before the old one goes.
        serve(new_link('/a'));
        kill QUIT => $old;
        return $old;
    },
);

my (%served, %responses, %faults);

sub serve {
    my ($link, $meanwhile) = @_;
    for my $response (race($t, $link, $meanwhile)) {
        $served{$link} += $response->{code} == 200;
        $responses{ $response->{code} ? "$response->{code} $response->{'x-status'}" : 'none' }++;
    }
    return;
}

start_nginx();
start_sync();
for my $number (1 .. $LINKS) {
    my ($link, $old_master) = new_link('/a');
    my $fault = $number % 10 ? undef : (sort keys %FAULTS)[rand keys %FAULTS];
    serve($link, $fault && sub { $faults{$fault}++; $old_master = $FAULTS{$fault}->() });
    next if !$fault;
    wait_for('the old master to exit', sub { !is_running($old_master) }) if $fault =~ /upgrade/;
    # A new address tries this link and an earlier one, which must not have been forgotten.
    my $address = sprintf '10.%d.%d.%d', $number >> 16, $number >> 8 & 255, $number & 255;
    for my $again (uniq $link, (keys %served)[rand keys %served]) {
        $served{$again}++ if $t->request($again, from => $address)->{code} == 200;
    }
}

diag "$_: $faults{$_}" for sort keys %faults;
diag "response $_: $responses{$_}" for sort keys %responses;
my %links_by_uses;
$links_by_uses{$_}++ for values %served;
diag "links served $_ times: $links_by_uses{$_}" for sort keys %links_by_uses;
is max(values %served), 3, 'no link was served more than three times, of ' . keys %served;
is_deeply [grep { !/^(?:none|200 valid|403 used_up)$/ } keys %responses], [], 'no lock stayed held, in ' . sum(values %responses) . ' requests';
is scalar(grep { outcome($t, $_, 251) ne '403 used_up' } grep { $served{$_} == 3 } keys %served), 0, 'every link that was used up still is';
is join("\n", grep { /\[(?:alert|crit|emerg)\]|panicked|state file/ && !/exited on signal 9/ } split /\n/, $t->log), '', 'the log has no other alert';
kill QUIT => $master;
wait_for('nginx to stop', sub { !is_running($master) });
undef $master;

# nginx gets a disk of 1.5 MB in a mount namespace of its own.
sub on_small_disk {
    my ($size) = @_;
    my $nginx  = SignedUrls::Nginx->new->write('policy.yaml' => $POLICY, 'disk/.keep' => '');
    $nginx->{wrapper} = ['unshare', '--mount', ($> == 0 ? () : qw(--map-current-user --keep-caps)),
        qw(sh -ec), 'mount -t tmpfs -o size=1500k none "$0"; exec "$@"', $nginx->dir . '/disk'];
    $nginx->start("signed_urls_zone $size state=disk/state; $SERVER");
    return $nginx, '/proc/' . $nginx->pid . '/root' . $nginx->dir . '/disk';
}

my ($small, $disk) = on_small_disk('2m');
like $small->log, qr/cannot be created: No space left on device/, 'a disk that is too small for the file is logged';
is outcome($small, new_link('/a')), '503 unavailable', 'a link under maxUses gets 503';
is_deeply [glob "$disk/.s*"], [], 'no part of the file is left';
$small->stop;

($small, $disk) = on_small_disk('1m');
like run(qw(dd if=/dev/zero bs=4k count=1000), "of=$disk/filler")->{err}, qr/No space left/, 'the disk fills up under a running nginx';
is scalar(grep { outcomes($small, new_link('/a'), 1 .. 4) ne 'valid valid valid used_up' } 1 .. 1000), 0, 'which goes on counting';
$small->stop;
done_testing;
