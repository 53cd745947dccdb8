package SignedUrls::Fleet;

# Machines that share their counts: each is an nginx with a state file, and signed-urls sync --state.

use strict;
use warnings;

use Carp qw(croak);
use Exporter qw(import);

use SignedUrls::Leaks;
use SignedUrls::Nginx;
use SignedUrls::Sync;

our @EXPORT = qw(fleet_machine share_counts new_link peek synced_at is_synced settle);

# A machine whose nginx is not yet started. Options: size (of its zone), and policy (more of it).
sub fleet_machine {
    my (%options) = @_;
    my $t = SignedUrls::Nginx->new(expected => $options{expected})->write(list => '', 'policy.yaml' => <<"END" . ($options{policy} // ''));
default: &jwt { algorithm: jwt, secret: $JWT_SECRET, viewer: sub, methods: [GET] }
exceptions:
  - { <<: *jwt, path: /clients/, maxClients: 2 }
  - { <<: *jwt, path: /streams/, maxClients: 3, maxStreams: 1, session: { secret: session-secret } }
  - { <<: *jwt, path: /once/, maxUses: 1 }
  - { <<: *jwt, path: /four/, maxUses: 4, resumeWindow: 0 }
END
    my $size = $options{size} // '1m';
    return $t->configure("signed_urls_zone $size state=%%DIR%%/state; set_real_ip_from 127.0.0.1; keepalive_requests 1000000000; $LIST_SERVER");
}

# Starts sync, in place of any that is running.
sub share_counts {
    my ($t, $url) = @_;
    end($t->{sync}) if $t->{sync};
    unlink $t->dir . '/sync.log';
    $t->{sync} = spawn({ output => $t->dir . '/sync.log' }, command($t, 'sync'), '--state', $t->dir . '/state', '--redis', $url);
    return $t;
}

# A link that no test has used, under one of the policy's paths. Its viewer is new too, unless given.
my $count = 0;

sub new_link {
    my ($folder, $viewer) = @_;
    my $id = sprintf '%07d', ++$count;
    return jwt("/$folder/a", jti => $id, sub => $viewer // "viewer-$id");
}

# The status that a new address would get. A HEAD counts nothing.
sub peek { my ($t, $link) = @_; return status($t, [$link, method => 'HEAD', from => '192.0.2.250']) }

sub synced_at { return metrics($_[0])->{sync_timestamp_seconds} // 0 }

# Waits until each machine's sync has confirmed once more that it is up to date.
sub is_synced {
    my (@machines) = @_;
    my $start = time;
    for my $t (@machines) {
        wait_for('sync to be up to date', sub { synced_at($t) > $start });
    }
    return 1;
}

# Waits until every machine has all that any of them has counted. Once they are up to date, each
# counts one more use, which cannot overtake the earlier ones.
sub settle {
    my (@machines) = @_;
    is_synced(@machines);
    my @markers = map { new_link('once') } @machines;
    status($machines[$_], $markers[$_]) eq 'valid' or croak 'a new link was refused' for 0 .. $#machines;
    for my $t (@machines) {
        wait_for('the counts to arrive', sub { !grep { peek($t, $_) ne 'used_up' } @markers });
    }
    return;
}

1;
