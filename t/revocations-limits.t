#!/usr/bin/env perl

# What revocation lists cost, and how they fare under resource limits.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Leaks;
use SignedUrls::Nginx;

sub start {
    my ($lists, @options) = @_;
    my $t = SignedUrls::Nginx->new(main => 'worker_processes 2;', @options);
    $t->write("$_.yaml" => "{ revocations: list-$_, default: { algorithm: jwt, secret: $JWT_SECRET, viewer: sub } }", "list-$_" => '') for 1 .. $lists;
    # nginx would wait to see whether a new file is complete.
    utime 0, 0, glob $t->dir . '/list-*';
    $t->start(join "\n", "server { listen 127.0.0.1:%%PORT%%; $SHOW", (map {"location /$_/ { signed_urls_config $_.yaml; empty_gif; }"} 1 .. $lists), '}');
    wait_for('both workers', sub { $t->workers == 2 });
    return $t;
}

sub link_of       { my ($list, $viewer) = @_; return jwt("/$list/a", sub => $viewer) }
sub status_field  { my ($pid, $name) = @_; return (slurp("/proc/$pid/status") =~ /^$name:\s+(\d+)/m)[0] }
sub address_space { return 1024 * status_field($_[0], 'VmSize') }

subtest '200 lists' => sub {
    my $t = start(200);
    append($t, "list-$_" => "viewer v$_\n") for 1 .. 200;
    wait_for("list $_", sub { status($t, link_of($_, "v$_")) eq 'revoked' }) for 1 .. 200;
    is scalar(grep { status($t, link_of($_, 'v1')) eq 'revoked' } 1 .. 200), 1, 'each is followed, and has its own entries';
    cmp_ok address_space($_), '<', 2**31, 'a process has under 2 GiB of address space' for $t->pid, $t->workers;
    # An emulator may add one.
    cmp_ok status_field($_, 'Threads'), '<=', 3, 'a worker has one thread for all lists' for $t->workers;

    my $descriptors = sub { scalar(() = glob '/proc/' . $t->pid . '/fd/*') };
    my $before      = $descriptors->();
    limit($t->pid, as => 2**31);
    ok $t->reload, 'nginx reloads within 2 GiB';
    wait_for('the master to close the old descriptors', sub { $descriptors->() == $before });
    rename_over($t, 'list-200' => "viewer ann\n");
    becomes($t, link_of(200, 'ann'), 'revoked', 'and follows the lists afterwards');
    $t->stop;
};

subtest 'a limit on the size of files' => sub {
    my $t = start(1);
    limit($t->pid, fsize => 2**20);
    ok $t->reload, 'nginx reloads';
    for my $viewer (qw(ann bob)) {
        rename_over($t, 'list-1' => "viewer $viewer\n");
        becomes($t, link_of(1, $viewer), 'revoked', 'a new file takes effect');
    }
    $t->verdict_is(link_of(1, 'ann'), 'valid', 'a removed line is lifted');
    $t->stop;
};

subtest 'a worker with no address space for a larger table' => sub {
    my $t       = start(1, expected => 'cannot map');
    my $watcher = watcher_of($t, 'list-1');
    my ($other) = grep { $_ != $watcher } $t->workers;
    # A table is sized by the number of lines, so this one takes 50 MB.
    rename_over($t, 'list-1' => "viewer bob\nfaulty\n" . "\n" x 2_000_000);
    logs($t, qr/list-1:2: this line revokes nothing/, 'the watcher reads a long list');
    limit($other, as => address_space($other) + 2**24);
    pause($watcher);
    $t->verdict_is(link_of(1, 'ann'), 'revoked', 'it refuses every link');
    logs($t, qr/\[alert\].*cannot map the revocations of \S+list-1: .*refuses all links/, 'and says why');
    limit($other, as => 'unlimited');
    $t->verdict_is(link_of(1, 'ann'), 'valid',   'until there is room');
    $t->verdict_is(link_of(1, 'bob'), 'revoked', 'and then has the whole list');
    resume($watcher);
    $t->stop;
};

done_testing;
