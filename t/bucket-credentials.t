#!/usr/bin/env perl

# A bucket's credentials file: who reads it, how it is followed, and what a faulty one does.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Fcntl qw(F_WRLCK);
use JSON::PP qw(encode_json);
use POSIX qw(strftime);
use Test::More;
use Time::HiRes ();

use SignedUrls::Bucket;
use SignedUrls::Nginx;

my $F_SETLEASE = 1024;

sub ini { return "[@{[ $_[1] // 'default' ]}]\naws_access_key_id = $_[0]\naws_secret_access_key = hidden-secret\naws_session_token = hidden-token\n" }

sub json {
    my ($id, $lifetime) = @_;
    my $expiry = strftime '%Y-%m-%dT%H:%M:%S+00:00', gmtime time + $lifetime;
    return encode_json({ Version => 1, AccessKeyId => $id, SecretAccessKey => 'hidden-secret', SessionToken => 'hidden-token', Expiration => $expiry });
}

# Each case has a bucket and a file of its own, so that they can all change at once.
my %faults = (
    missing => [undef,                              'no such file or directory'],
    empty   => ['',                                 'it is empty'],
    half    => [substr(json('BAD', 3600), 0, 40),   'its JSON ends too early, so it may be half written'],
    cut     => [substr(ini('BAD'), 0, -5),          'its last line has no line break, so it may be half written'],
    profile => [ini('BAD', 'production'),           'it has no [default] profile'],
    expired => [json('BAD', -60),                   'its credentials expired at 20'],
);
my @names = (keys %faults, qw(renamed edited linked slow expiring));
my $t     = start_stand_in(with_snippet(SignedUrls::Nginx->new(expected => 'exited on signal 9')));
my $dir   = $t->dir;
$t->write(map { ($_ => ini('OLD')) } @names, 'v1/credentials');
$t->write('policy.yaml' => join "\n", 'default: { algorithm: allow }', 'buckets:', map {"  $_: { url: 'https://store.test/b', credentialsFile: $_ }"} @names);
unlink "$dir/linked";
symlink 'v1', "$dir/data";
symlink 'data/credentials', "$dir/linked";
my $http = join "\n", 'server { listen 127.0.0.1:%%PORT%%; signed_urls_config policy.yaml;', (map {
    "location /$_ { signed_urls_bucket $_; include snippets/signed-urls-bucket.conf; proxy_pass http://127.0.0.1:%%PORT_bucket%%\$signed_urls_bucket_path; }"
} @names), '}';

sub spoil { return defined $faults{ $_[0] }[0] ? $t->write($_[0] => $faults{ $_[0] }[0]) : unlink "$dir/$_[0]" }

sub key_of {
    $t->request("/$_[0]");
    return ([bucket_requests($t)]->[0]{authorization} =~ /Credential=(\w+)/)[0];
}

sub times_logged { return scalar(() = $t->log =~ /\Q$_[0]\E/g) }

for my $name (qw(missing empty half profile)) {
    spoil($name);
    my ($passes, $said) = $t->check($http);
    like $passes ? 'passes' : $said, qr{cannot use the credentials in \Q$dir/$name: $faults{$name}[1]\E}, "nginx -t refuses: $name";
    like run($COMMAND, 'check', "$dir/policy.yaml")->{err}, qr{warning.*\Q$dir/$name: $faults{$name}[1]\E}, 'and check warns';
    $t->write($name => ini('OLD'));
}
spoil('expired');
my ($starts) = $t->check($http);
ok $starts, 'nginx starts with expired credentials';
like $t->log, qr{\[warn\].*the credentials from \Q$dir\E/expired expired at}, 'and warns';
$t->write(expired => ini('OLD'));

# Root reads any file, so its workers get another user. Any other user's workers run as that user.
chmod 0755, $dir;
chmod 0, "$dir/renamed";
$t->write('nginx.conf' => slurp("$dir/nginx.conf") =~ s/^user root;/'user nobody ' . getgrgid((getpwnam 'nobody')[3]) . ';'/mer);
my $result = run($t->command, '-t');
like $result->{exit} ? $result->{err} : 'passes', $> == 0 ? qr/the workers' user cannot read the credentials in \S+renamed/ : qr/renamed: permission denied/,
    'nginx -t refuses a file that workers cannot read';
chmod 0600, "$dir/renamed";

$t->write(expiring => json('OLD', 3), 'error.log' => '')->start($http);
is key_of('renamed'), 'OLD', 'the first version signs';

# While this process has a lease on a file, opening it blocks, as on a file system that hangs.
local $SIG{IO} = 'IGNORE';
open my $lease, '<', "$dir/slow" or die "slow: $!\n";
wait_for('the lease', sub { fcntl $lease, $F_SETLEASE, F_WRLCK });

spoil($_) for keys %faults;
replace_file($t, renamed => json('NEW', 3600));
$t->write(edited => ini('NEW'), 'v2/credentials' => ini('NEW'));
symlink 'v2', "$dir/data.new";
rename "$dir/data.new", "$dir/data";
for my $name (qw(renamed edited linked)) {
    wait_for("the $name file", sub { times_logged("using the new credentials in $dir/$name") });
    is key_of($name), 'NEW', "a new version signs: $name";
}

my $slowest = 0;
wait_for('the hang to be noticed', sub {
    my $start = Time::HiRes::time;
    key_of('slow') eq 'OLD' or die "a request was not signed\n";
    $slowest = Time::HiRes::time - $start if Time::HiRes::time - $start > $slowest;
    times_logged("$dir/slow: the file system does not respond");
});
cmp_ok $slowest, '<', 3, 'no request waits for a file system that hangs';

for my $name (sort keys %faults) {
    is times_logged("cannot use the credentials in $dir/$name: $faults{$name}[1]"), 1, "$name: the cause is logged once";
    is key_of($name), 'OLD', 'and the last good credentials stay';
}
is times_logged("the credentials from $dir/expiring expired at"), 1, 'credentials that expire in use are logged once in their first minute';
close $lease;
ok !$t->reload, 'a reload with faulty files is refused';
is key_of('missing'), 'OLD', 'so the last good credentials stay then too';

$t->write(map { ($_ => ini('MENDED')) } keys %faults);
for my $name (sort keys %faults) {
    wait_for("the $name file", sub { times_logged("using the new credentials in $dir/$name") });
    is key_of($name), 'MENDED', "$name: a good version is used again";
}

my ($worker) = $t->workers;
kill KILL => $worker;
wait_for('a new worker', sub { times_logged("worker process $worker exited") });
is key_of('renamed'), 'NEW', "a new worker's first request does not use the master's old credentials";

$t->stop;
unlike $t->log, qr/hidden-/, 'no secret or token is logged';
done_testing;
